"""The CPU back end: vector kernels, compiled by numba's code generator, that threads run from lists of tasks."""
