"""The mechanisms of a step, each written once in the kernel IR, for every back end."""
