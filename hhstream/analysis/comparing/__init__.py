"""Comparing runs: with an RK4 reference, or with one another."""
