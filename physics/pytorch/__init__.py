"""Our solvers within PyTorch and DeepInverse, which are optional."""
