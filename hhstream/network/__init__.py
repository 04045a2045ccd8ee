"""Populations, connections and inputs as plain arrays. Nothing here depends on the back end."""
