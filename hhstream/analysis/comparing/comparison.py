"""The outcome of a comparison, as data, text and a figure."""

import html
import os
from dataclasses import dataclass, field
from typing import Any

from hhstream.analysis.drawing.overlay import Shown
from hhstream.analysis.tables import TextTable, cell_text, plain

_SPIKE_COLUMNS = {"matched": "matched", "missed": "missed", "extra": "extra", "mean_error_ms": "mean (ms)"}
_SPIKE_COLUMNS |= {"p95_error_ms": "95% (ms)", "max_error_ms": "max (ms)", "rms_voltage_mv": "rms v (mV)"}
_TRACE_COLUMNS = {"trace_error_percent": "rms error (% of range)"}


@dataclass(repr=False)
class Comparison:
    """`rows` has one dict for each method and step; docs/methods.md lists the keys."""

    duration: float
    reference: dict[str, Any]
    rows: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    recommendation: dict[str, Any] | None = None
    _statistics: dict[str, Any] | None = None
    _shown: Shown | None = None
    _config_refines: bool = False

    def __post_init__(self) -> None:
        self.reference, self.rows = plain(self.reference), plain(self.rows)

    def to_dict(self) -> dict[str, Any]:
        extras = {"recommendation": self.recommendation, "statistics": self._statistics, "notes": self.notes}
        return plain({"duration_ms": self.duration, "reference": self.reference, "rows": self.rows} | extras)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Return the figure, and save it if a path is given."""
        from hhstream.analysis.drawing.comparison_figure import draw
        from hhstream.analysis.drawing.style import figure_to

        with figure_to(path) as figure:
            draw(figure, self.reference, self.rows, self._shown, self.duration)
        return figure

    def _errors(self, part: str | None, title: str = "") -> TextTable:
        spiking = self.reference.get("spikes") or any(row["extra"] for row in self.rows)
        columns = (_SPIKE_COLUMNS if spiking else _TRACE_COLUMNS) | {"seconds": "time (s)", "order": "order"}
        lines = []
        for row in self.rows:
            values = row[part] if part else row
            if values["diverged"]:
                remark = "diverged"
            elif row["too_coarse"]:
                remark = "too coarse"
            else:
                remark = "below the reference's error" if values.get("reliable") is False else ""
            dt = "n/a" if row["dt_ms"] is None else f"{row['dt_ms']:g}"
            method = f"refined to {row['refine_mv']:g} mV" if row.get("refine_mv") else row["method"] or "n/a"
            lines.append([method, dt, *(values[key] for key in columns), remark])
        return TextTable(["method", "dt (ms)", *columns.values(), ""], lines, title)

    def _populations(self, statistics: dict[str, Any]) -> TextTable:
        keys = [(name, key) for name in statistics["reference"] for key in statistics["reference"][name]]
        labels = {"rate_hz": "rate (Hz)", "cv_isi": "ISI CV"}

        def values(measured: dict[str, Any] | None) -> list[Any]:
            return [measured and measured[name][key] for name, key in keys]

        lines = [
            ["reference", "", "", *values(statistics["reference"])],
            ["sd between seeds", "", "", *values(statistics["seed_sd"])],
        ]
        for row in self.rows:
            parted = "" if row["diverged"] else row["parted_ms"] if row["parted_ms"] is not None else "never"
            lines.append([row["method"], f"{row['dt_ms']:g}", parted, *values(row["statistics"])])
        headers = ["method", "dt (ms)", "parts at (ms)", *(f"{name} {labels[key]}" for name, key in keys)]
        return TextTable(headers, lines, "The network running freely")

    def __repr__(self) -> str:
        return "\n\n".join(part.as_text() if isinstance(part, TextTable) else part for part in self._parts())

    def _repr_html_(self) -> str:
        paragraph = '<p style="white-space: pre-wrap">{}</p>'
        return "".join(
            x.as_html() if isinstance(x, TextTable) else paragraph.format(html.escape(x)) for x in self._parts()
        )

    def _parts(self) -> list[str | TextTable]:
        reference = self.reference
        title = f"Reference: {reference.get('label') or reference['method']}"
        if "error_ms" in reference:
            own = (
                f"{cell_text(reference['error_ms'])} ms"
                if reference["spikes"]
                else f"{cell_text(reference['trace_error_percent'])}%"
            )
            title += f" at {reference['dt_ms']:g} ms, with an estimated error of {own}"
        parts: list[str | TextTable] = [f"{title}; {reference['spikes']:,} spikes in {self.duration:g} ms"]
        replayed = all(row.get("replay") for row in self.rows) and bool(self.rows)
        if not (reference.get("chaotic") and replayed):
            parts.append(self._errors(None))
        if replayed:
            parts.append(self._errors("replay", "Replay, in which every cell receives the reference's spikes"))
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
