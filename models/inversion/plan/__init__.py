"""Which starts, frequencies and priors, in what order. A plan is a list of named stages."""
