"""Antennas in 3D: the Lippmann-Schwinger equation of vector and of scalar waves, and a sphere's exact series."""
