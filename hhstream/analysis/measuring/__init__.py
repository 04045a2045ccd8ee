"""Measuring one result: rates, intervals, rhythms and voltages."""
