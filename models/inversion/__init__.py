"""The one Gauss-Newton inversion: the survey of the data, its steps, its priors and its starts."""
