"""The config's schema in the form that editors read."""

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import WithDefaultSchema

from hhstream.config import schema
from hhstream.config.fit_schema import Fit


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: WithDefaultSchema) -> JsonSchemaValue:
        """Leave defaults out: ours are parsed values, and not what a user would write."""
        return self.generate_inner(schema["schema"])


class Settings(schema.Settings):
    """An hhstream config."""

    fit: Fit | None = None


def json_schema(*, network: bool = False) -> JsonSchemaValue:
    """Return the JSON Schema of a config, or of a `network` file."""
    generated = (schema.Network if network else Settings).model_json_schema(schema_generator=_Generator)
    if not network:
        path = {"type": "string", "description": "A network file, relative to this one."}
        generated["properties"]["network"] = {"anyOf": [path, generated["properties"]["network"]]}
        generated["required"].remove("run")
        generated["anyOf"] = [{"required": ["run"]}, {"required": ["fit"]}]  # recordings give a fit its duration
    return {"$schema": _Generator.schema_dialect, **generated}
