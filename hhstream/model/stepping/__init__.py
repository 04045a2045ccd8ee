"""The schedule and the integration methods, which turn a diagram into the formulas of one step."""
