"""The parts of the inversion for antennas: their survey, their readings at one frequency, and a fit to them."""
