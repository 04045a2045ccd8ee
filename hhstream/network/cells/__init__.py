"""Populations: their values, shapes and positions, and those that only emit spikes."""
