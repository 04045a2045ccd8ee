"""What the commands share that take a recording as well as a result."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hhstream.cli import console
from hhstream.errors import InputError

if TYPE_CHECKING:
    from hhstream.formats.recordings.sweeps import Recording
    from hhstream.results.result import Result

SourceArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="A result, or a recording: ABF, NWB, Igor or CSV.", readable=False)
]
ReadOption = Annotated[
    list[str] | None,
    typer.Option("--read", metavar="KEY=VALUE", help="How to read a recording, such as voltage_unit=V. Repeatable."),
]


@contextmanager
def open_source(
    path: Path, options: list[str] | None, sizes: list[str] | None = None
) -> Iterator["Result | Recording"]:
    """Open a result, or read a recording with the keys that `--read` gives."""
    from hhstream.config.document import from_python
    from hhstream.config.loading import validate
    from hhstream.config.overrides import parse_setting
    from hhstream.config.recording_schema import Reading
    from hhstream.formats.recordings.reading import is_recording, load_recording

    if not is_recording(path):
        with console.open_result(path, sizes) as result:
            if options:
                raise InputError(f"--read is for recordings, but {path} is a result")
            yield result
        return
    if sizes:
        raise InputError(f"--size is for results, but {path} is a recording")
    document = from_python({"file": path}, "--read")
    for option in options or ():
        if "=" not in option:
            raise InputError(f"--read {option}: expected KEY=VALUE, such as --read junction_potential=14mV")
        key, value = parse_setting(option, "--read")
        document.graft((key,), value)
    yield load_recording(validate(Reading, document), document.root)
