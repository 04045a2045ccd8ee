"""The GPU back end: CUDA kernels printed from the same statements as the CPU's, launched through CuPy."""
