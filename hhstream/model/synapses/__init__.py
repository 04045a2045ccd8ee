"""Synapse types: from their keys to their formulas."""
