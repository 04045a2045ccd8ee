"""The GPU back end: the program's kernels, printed as CUDA and launched through CuPy."""
