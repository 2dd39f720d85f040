"""The measurements of `eval.benchmark`."""
