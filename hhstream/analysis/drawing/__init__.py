"""Figures of results and comparisons."""
