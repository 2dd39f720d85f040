"""Antennas in 3D: the Lippmann-Schwinger equation of Maxwell's and of scalar waves, and the exact series of a sphere."""
