"""The CPU back end: vector kernels, compiled by LLVM, that threads run from lists of tasks."""
