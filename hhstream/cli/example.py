"""`hhstream example`."""

import os
import shutil
from pathlib import Path
from typing import Annotated

import typer

from hhstream.analysis.tables import format_table
from hhstream.bundled import EXAMPLE_CONFIGS
from hhstream.cli import console
from hhstream.errors import InputError, suggest


def _examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLE_CONFIGS.glob("*.yaml"))}


def _needed_files(config: Path) -> list[Path]:
    """Return an example's config, its network file and its data files, each once."""
    from hhstream.config.loading import load_config

    loaded = load_config(config)
    paths = [config, loaded.network_file, *loaded.files().values()]
    return list(dict.fromkeys(Path(os.path.normpath(path)) for path in paths))


def _title(config: Path) -> str:
    """Return the comment on an example's first line."""
    return config.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def _copy(copies: dict[Path, Path], *, force: bool) -> None:
    """Copy each file to its place. Unless forced, write nothing if the user has edited one of the copies."""
    changed = {}
    for file, copy in copies.items():
        if not copy.exists():
            changed[file] = copy
        elif copy.read_bytes() != file.read_bytes():
            if not force:
                raise InputError(
                    f"{copy} exists and differs from the example. Replace it with --force, or choose another folder"
                )
            changed[file] = copy
    for file, copy in changed.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]", help="Leave out to list the examples.", autocompletion=lambda: list(_examples())
        ),
    ] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to copy it.")] = Path(),
    force: console.ForceOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """List the examples, or copy one and the files that it needs."""
    examples = _examples()
    if name is None:
        titles = {key: _title(path) for key, path in examples.items()}
        if as_json:
            console.print_json({"examples": titles})
        else:
            print(format_table(["example", "what it shows"], list(titles.items())))
        return
    if name not in examples:
        raise InputError(f"there is no example '{name}'. {suggest(name, examples)}")
    copies = {file: folder / file.relative_to(examples[name].parents[1]) for file in _needed_files(examples[name])}
    try:
        _copy(copies, force=force)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    if as_json:
        console.print_json({"files": list(copies.values())})
    else:
        for copy in copies.values():
            print(f"Wrote {copy}")
        print(f"Next: hhstream run {copies[examples[name]]}")
