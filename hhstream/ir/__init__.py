"""The kernel IR, and the subset of Python in which kernels are written. docs/architecture.md has an example."""
