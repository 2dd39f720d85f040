"""The experiment that sets each grade against the true error."""
