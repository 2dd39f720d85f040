"""The direct solver: leaves, the tree that merges them, and the radiation condition."""
