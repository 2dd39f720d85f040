"""The iterative reference solver: the Lippmann-Schwinger equation and its Krylov method."""
