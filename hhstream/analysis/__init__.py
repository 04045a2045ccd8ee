"""Statistics, comparisons, sweeps, figures and exports."""
