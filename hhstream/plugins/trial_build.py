"""What every importer does last."""

from pathlib import Path
from typing import Any

from hhstream.config.document import from_python
from hhstream.config.loading import load_config
from hhstream.errors import collected_warnings
from hhstream.network.build import build_network


def check_imported(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a config once it is known to build."""
    with collected_warnings():
        build_network(load_config(from_python({"run": {"duration": 0}} | config, f"{path}, as imported")))
    return config
