"""Simulated data: random media, antenna layouts, noise, and the job that makes a dataset of them."""
