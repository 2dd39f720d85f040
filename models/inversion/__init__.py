"""The one Gauss-Newton inversion: its problem, step and descent, and the parts and plans of each instrument."""
