"""The config's schema in the form that editors read."""

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import WithDefaultSchema

from hhstream.config import schema


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: WithDefaultSchema) -> JsonSchemaValue:
        """Leave defaults out: ours are parsed values, and not what a user would write."""
        return self.generate_inner(schema["schema"])


def json_schema(*, network: bool = False) -> JsonSchemaValue:
    """Return the JSON Schema of a config, or of a `network` file."""
    generated = (schema.Network if network else schema.Settings).model_json_schema(schema_generator=_Generator)
    if not network:
        path = {"type": "string", "description": "A network file, relative to this one."}
        generated["properties"]["network"] = {"anyOf": [path, generated["properties"]["network"]]}
    return {"$schema": _Generator.schema_dialect, **generated}
