"""The data of a comparison, under the keys that `--json` prints. docs/methods.md says what each means."""

from typing import NotRequired, TypedDict

Statistics = dict[str, dict[str, float]]  # by population: its "rate_hz" and its "cv_isi"


class TimingErrors(TypedDict, total=False):
    """How the spikes of a run pair with the reference's. All are None for a run that diverged."""

    matched: int | None
    missed: int | None
    extra: int | None
    mean_error_ms: float | None
    p95_error_ms: float | None
    max_error_ms: float | None


class Errors(TimingErrors, total=False):
    """How far one run, or its replay, is from the reference."""

    rms_voltage_mv: float | None
    trace_error_percent: float | None
    seconds: float
    order: float | None
    diverged: bool
    reliable: bool


class Row(Errors, total=False):
    """One method at one step. Another tool's result names neither."""

    method: str | None
    dt_ms: float | None
    refine_mv: float | None
    too_coarse: bool
    parted_ms: float | None
    statistics: Statistics | None
    replay: Errors


class ReferenceSummary(TypedDict):
    """What the runs are compared with. A result that the user gave has only a label and its spikes."""

    spikes: int
    label: NotRequired[str]
    method: NotRequired[str]
    dt_ms: NotRequired[float]
    error_ms: NotRequired[float]
    trace_error_percent: NotRequired[float]
    unsettled_spikes: NotRequired[int]
    chaotic: NotRequired[bool]
    compartments: NotRequired[dict[str, float]]


class Recommendation(TypedDict):
    """The cheapest settings that met the tolerance."""

    method: str
    dt_ms: float
    refine_mv: float | None
    reason: str


class SeedStatistics(TypedDict):
    """The reference's statistics, and their sd over networks with other seeds."""

    reference: Statistics
    seed_sd: Statistics
