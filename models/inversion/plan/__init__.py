"""Which starts, frequencies and priors, in what order. Only this part of the inversion branches on values."""
