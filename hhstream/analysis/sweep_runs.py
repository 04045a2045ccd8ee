"""The runs of a sweep: one for each combination of the values that `--vary` lists."""

import hashlib
import itertools
import re
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from hhstream.analysis.export import file_safe
from hhstream.config.document import Document, dump_yaml
from hhstream.config.loading import Config, load_config
from hhstream.config.overrides import parse_setting
from hhstream.config.units import NUMBER, with_shared_unit
from hhstream.engine.checkpoint import file_digests
from hhstream.errors import InputError

MOST_RUNS = 100_000
_RANGE = re.compile(
    rf"(?P<first>{NUMBER.pattern}):(?P<last>{NUMBER.pattern})(?::(?P<step>{NUMBER.pattern}))?\s*(?P<unit>[^\s:0-9].*)?"
)
_CHECKED_FOR_REPEATS = 1000  # values of one option
_LONGEST_LABEL = 80  # characters of a file's name that show the values

Measures = dict[str, float | None]  # of one population, as `analyze` gives them


class Status(StrEnum):
    DONE = "done"
    SKIPPED = "skipped"  # an earlier sweep did it
    FAILED = "failed"


@dataclass
class Run:
    """One combination. It has no `config` and no `path` if its values are not valid."""

    values: dict[str, object]
    config: Config | None = None
    path: Path | None = None
    status: Status = Status.FAILED
    message: str = ""
    populations: dict[str, Measures] = field(default_factory=dict)


def _values_of_range(span: re.Match[str], option: str) -> list[object]:
    first = float(span["first"])
    last = float(span["last"])
    step = float(span["step"] or 1)
    if not step or not 0 <= (last - first) / step < MOST_RUNS:
        raise InputError(
            f"--vary {option}: FIRST:LAST:STEP must lead from FIRST to LAST in at most {MOST_RUNS:,} steps"
        )
    values: list[object] = []
    for index in range(int((last - first) / step + 1e-9) + 1):
        number = float(f"{first + index * step:.12g}")
        value = int(number) if number.is_integer() else number
        values.append(f"{value} {span['unit']}" if span["unit"] else value)
    return values


def parse_variation(text: str) -> tuple[str, list[Document]]:
    """Read PATH=A,B,C or PATH=FIRST:LAST[:STEP] [UNIT], which includes both ends."""
    path, _, listed = text.partition("=")
    path, document = parse_setting(f"{path}=[{listed}]" if listed.strip() else path, "--vary")
    span = _RANGE.fullmatch(listed.strip())
    is_a_range = span and not path.endswith(".cells")  # where 0:10 is a slice
    values = with_shared_unit(_values_of_range(span, text) if span and is_a_range else document.data)
    for index, value in enumerate(values[:_CHECKED_FOR_REPEATS]):
        if value in values[:index]:
            raise InputError(f"--vary {text}: {value} is listed twice")
    return path, [Document(value, {(): document.origins[()]}) for value in values]


def _file_name(config: Config, values: dict[str, object]) -> str:
    """Name a run after its whole config and its data files, so that only an unchanged one is skipped."""
    digest = hashlib.sha256(f"{dump_yaml(config.resolved())}{file_digests(config)}".encode()).hexdigest()[:10]
    label = "_".join(f"{path.rpartition('.')[2]}={value}" for path, value in values.items())
    return f"{file_safe(label.replace(' ', ''))[:_LONGEST_LABEL]}-{digest}.h5"


def _plan_run(config: Config, settings: dict[str, Document], folder: Path, *, one_thread: bool) -> Run:
    run = Run({path: value.data for path, value in settings.items()})
    try:
        varied = load_config(config, settings.items())
        run.path = folder / _file_name(varied, run.values)
        run.config = load_config(varied, {"run.threads": 1}) if one_thread and varied.run.threads == "auto" else varied
    except InputError as error:
        run.message = str(error)
    return run


def plan_runs(config: Config, variations: list[str], folder: Path, *, one_thread: bool) -> list[Run]:
    """Return a run for each combination. With `one_thread`, a run that leaves its threads open gets one."""
    axes = dict(map(parse_variation, variations))
    if len(axes) < len(variations):
        raise InputError("--vary names one path twice. List all its values in one option")
    combinations = list(itertools.islice(itertools.product(*axes.values()), MOST_RUNS + 1))
    if len(combinations) > MOST_RUNS:
        raise InputError(f"a sweep has at most {MOST_RUNS:,} runs")
    runs = []
    for combination in combinations:
        settings = dict(zip(axes, combination, strict=True))
        runs.append(_plan_run(config, settings, folder, one_thread=one_thread))
    if all(run.config is None for run in runs):
        raise InputError(runs[0].message)
    return runs
