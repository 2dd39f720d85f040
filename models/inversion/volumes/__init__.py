"""What holograms add to the inversion: a linearisation, a start, and the order in which the usual steps take them."""
