"""What is said of an estimate: its misfit, its error, and whether it is trusted."""
