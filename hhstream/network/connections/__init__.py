"""Projections: the rules that draw connections, and the rows along which spikes and currents travel."""
