"""Comparing runs. `compare` is the way in.

For a config, `choices` picks the methods and steps, `trials` runs them, and `study` judges each against the
`reference`. `differences`, `matching` and `alignment` measure how two results differ, and `comparison` shows it.
"""
