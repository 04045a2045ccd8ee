"""Populations, connections, inputs and traces as plain arrays. Nothing here depends on the back end."""
