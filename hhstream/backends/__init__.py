"""The back ends. Each prints kernels for its machine, launches them, and adds up arrivals in its own way."""
