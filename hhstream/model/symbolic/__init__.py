"""Formulas as symbolic expressions: parsing, differentiating and evaluating them."""
