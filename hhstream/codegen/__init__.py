"""The optimiser that turns a step's expressions into straight-line statements, for any back end."""
