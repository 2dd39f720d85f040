"""The paper's experiments: short descriptions over shared jobs, tables and plots."""
