"""Results in memory and in SONATA HDF5 files."""
