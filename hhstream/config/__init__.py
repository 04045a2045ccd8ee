"""Reading what users write: YAML, units, CSV tables and the schema, whose parts `schema.py` lists."""
