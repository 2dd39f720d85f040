"""The parts of the inversion for holograms: their survey, their views as a channel, and a fit to them."""
