"""The layers and blocks that the learned methods share."""
