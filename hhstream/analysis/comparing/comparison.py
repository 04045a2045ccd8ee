"""The outcome of a comparison, as data, text and a figure."""

import html
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hhstream.analysis.comparing.rows import Errors, Recommendation, ReferenceSummary, Row, SeedStatistics, Statistics
from hhstream.analysis.drawing.overlay import Convergence, Point, Shown
from hhstream.analysis.tables import TextTable, cell_text, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPIKE_COLUMNS = {
    "matched": "matched",
    "missed": "missed",
    "extra": "extra",
    "mean_error_ms": "mean (ms)",
    "p95_error_ms": "95% (ms)",
    "max_error_ms": "max (ms)",
    "rms_voltage_mv": "rms v (mV)",
}
_TRACE_COLUMNS = {"trace_error_percent": "rms error (% of range)"}


def _remark(row: Row, errors: Errors) -> str:
    """Say why the errors of a row, or of its replay, are not to be trusted."""
    if errors["diverged"]:
        return "diverged"
    if row["too_coarse"]:
        return "too coarse"
    return "below the reference's error" if errors.get("reliable") is False else ""


@dataclass(repr=False)
class Comparison:
    """`rows` has one dict for each method and step; docs/methods.md lists the keys."""

    duration: float
    reference: ReferenceSummary
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    recommendation: Recommendation | None = None
    _statistics: SeedStatistics | None = None
    _shown: Shown | None = None
    _config_refines: bool = False

    def __post_init__(self) -> None:
        self.reference = plain(self.reference)
        self.rows = plain(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return plain(
            {
                "duration_ms": self.duration,
                "reference": self.reference,
                "rows": self.rows,
                "recommendation": self.recommendation,
                "statistics": self._statistics,
                "notes": self.notes,
            }
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Return the figure, and save it if a path is given."""
        from hhstream.analysis.drawing.comparison_figure import draw
        from hhstream.analysis.drawing.style import figure_to

        with figure_to(path) as figure:
            draw(figure, self._convergence(), self._shown, self.duration)
        return figure

    def _convergence(self) -> Convergence:
        """Return the errors that the figure draws. For a chaotic network, they are those of the replays."""
        of_spikes = bool(self.reference["spikes"])
        in_replay = bool(self.reference.get("chaotic")) and all("replay" in row for row in self.rows)
        curves: dict[str, list[Point]] = {}
        for row in self.rows:
            curve = curves.setdefault(row["method"] or "n/a", [])
            errors = row["replay"] if in_replay else row
            error = errors["mean_error_ms"] if of_spikes else errors["trace_error_percent"]
            if error:
                curve.append(Point(dt=row["dt_ms"], seconds=errors["seconds"], error=error))
        return Convergence(curves, runs=len(self.rows), of_spikes=of_spikes, in_replay=in_replay)

    def _errors(self, *, of_replay: bool, title: str = "") -> TextTable:
        """Tabulate the errors of the runs, or of their replays."""
        spiking = self.reference.get("spikes") or any(row["extra"] for row in self.rows)
        columns = (_SPIKE_COLUMNS if spiking else _TRACE_COLUMNS) | {"seconds": "time (s)", "order": "order"}
        lines = []
        for row in self.rows:
            errors = row["replay"] if of_replay else row
            dt = "n/a" if row["dt_ms"] is None else f"{row['dt_ms']:g}"
            method = row["method"] or "n/a"
            if row.get("refine_mv"):
                method = f"refined to {row['refine_mv']:g} mV"
            lines.append([method, dt, *(errors.get(key) for key in columns), _remark(row, errors)])
        return TextTable(["method", "dt (ms)", *columns.values(), ""], lines, title)

    def _populations(self, statistics: SeedStatistics) -> TextTable:
        """Tabulate each run's rates and ISI CVs, under those of the reference and their sd between seeds."""
        keys = [(name, key) for name in statistics["reference"] for key in statistics["reference"][name]]
        labels = {"rate_hz": "rate (Hz)", "cv_isi": "ISI CV"}

        def values(measured: Statistics | None) -> list[float | None]:
            return [measured[name][key] if measured else None for name, key in keys]

        lines = [
            ["reference", "", "", *values(statistics["reference"])],
            ["sd between seeds", "", "", *values(statistics["seed_sd"])],
        ]
        for row in self.rows:
            parted: float | str = "never" if row["parted_ms"] is None else row["parted_ms"]
            if row["diverged"]:
                parted = ""
            lines.append([row["method"], f"{row['dt_ms']:g}", parted, *values(row["statistics"])])
        headers = ["method", "dt (ms)", "parts at (ms)", *(f"{name} {labels[key]}" for name, key in keys)]
        return TextTable(headers, lines, "The network running freely")

    def __repr__(self) -> str:
        return "\n\n".join(part.as_text() if isinstance(part, TextTable) else part for part in self._parts())

    def _repr_html_(self) -> str:
        paragraph = '<p style="white-space: pre-wrap">{}</p>'
        texts = []
        for part in self._parts():
            texts.append(part.as_html() if isinstance(part, TextTable) else paragraph.format(html.escape(part)))
        return "".join(texts)

    def _heading(self) -> str:
        """Name the reference, with its own error where that is known."""
        reference = self.reference
        title = f"Reference: {reference.get('label') or reference['method']}"
        if "error_ms" in reference:
            if reference["spikes"]:
                own_error = f"{cell_text(reference['error_ms'])} ms"
            else:
                own_error = f"{cell_text(reference['trace_error_percent'])}%"
            title += f" at {reference['dt_ms']:g} ms, with an estimated error of {own_error}"
        return f"{title}; {reference['spikes']:,} spikes in {self.duration:g} ms"

    def _parts(self) -> list[str | TextTable]:
        """Return the paragraphs and tables of the report, in order."""
        parts: list[str | TextTable] = [self._heading()]
        replayed = all(row.get("replay") for row in self.rows) and bool(self.rows)
        if not (self.reference.get("chaotic") and replayed):
            parts.append(self._errors(of_replay=False))
        if replayed:
            parts.append(
                self._errors(of_replay=True, title="Replay, in which every cell receives the reference's spikes")
            )
        if self._statistics:
            parts.append(self._populations(self._statistics))
        if self.notes:
            parts.append("\n".join(self.notes))
        if best := self.recommendation:
            lines = ["run:", f"method: {best['method']}", f"dt: {best['dt_ms']:.12g} ms"]
            if best.get("refine_mv"):
                lines.append(f"refine: {{tolerance: {best['refine_mv']:g} mV}}")
            elif self._config_refines:
                lines.append("refine: false")
            parts.append(f"{best['reason']} Put this in the config:\n\n" + "\n  ".join(lines))
        return parts
