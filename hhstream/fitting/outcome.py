"""What a fit gives its user."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hhstream.analysis.tables import TextTable, plain, replacing, write_csv
from hhstream.config.document import copied, dump_yaml
from hhstream.fitting.objective import Overlay, Score
from hhstream.fitting.scrutiny import Estimate, Solutions
from hhstream.fitting.search import History
from hhstream.fitting.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIG = "fitted.yaml"
SOLUTIONS = "solutions.csv"
ERRORS = "errors.csv"
FIGURE = "fit.png"


@dataclass(frozen=True, repr=False)
class FitResult:
    """The best fit, and what it is worth.

    Attributes:
        parameters: each fitted value, in the unit of its `low`.
        loss: on the fitted sweeps, or the targets.
        held_out_loss: on the other sweeps, or None if there are none.
        finer_step_loss: on the fitted ones again, at a quarter of the step.
        evaluations: the candidates that the search simulated.
        seconds: the wall time, with that of any earlier part that it resumed from.
        converged: whether several attempts agreed on the best loss before the budget was spent.
        estimates: for each parameter, its range at nearly the best loss, and whether it is loose or at a bound.
        scores: each feature's or trace's error in each sweep.
        warnings: what the user should know before trusting the fit.
        config: the fitted model, for `hhstream.run`.
    """

    parameters: dict[str, float]
    loss: float
    held_out_loss: float | None
    finer_step_loss: float
    evaluations: int
    seconds: float
    converged: bool
    estimates: dict[str, Estimate]
    scores: list[Score]
    warnings: list[str]
    config: dict[str, Any]
    _space: Space
    _solutions: Solutions
    _overlays: list[Overlay]
    _history: History
    _is_least_squares: bool
    folder: Path | None = None

    @property
    def solutions(self) -> list[dict[str, float]]:
        """Up to 50 distinct candidates that are nearly as good as the best, which comes first. Each has its `loss`."""
        rows = zip(self._space.numbers(self._solutions.points).tolist(), self._solutions.losses.tolist(), strict=True)
        return [dict(zip(self.parameters, numbers, strict=True)) | {"loss": loss} for numbers, loss in rows]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the most of each parameter at nearly the best loss."""
        return {name: (each.least, each.most) for name, each in self.estimates.items()}

    @property
    def at_bound(self) -> list[str]:
        """The parameters that sit at their `low` or `high`."""
        return [name for name, each in self.estimates.items() if each.bound]

    @property
    def undetermined(self) -> list[str]:
        """The parameters of which very different values fit nearly as well."""
        return [name for name, each in self.estimates.items() if not each.is_determined]

    def to_dict(self) -> dict[str, Any]:
        """Return what `hhstream fit --json` prints."""
        summary = {
            "parameters": self.parameters,
            "loss": self.loss,
            "held_out_loss": self.held_out_loss,
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "converged": self.converged,
            "finer_step_loss": self.finer_step_loss,
            "units": {name: each.unit for name, each in self.estimates.items()},
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
            "at_bound": self.at_bound,
            "undetermined": self.undetermined,
            "warnings": self.warnings,
            "scores": [asdict(score) for score in self.scores],
            "config": self.folder and str(self.folder / CONFIG),
        }
        return plain(summary)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Return the figure: the traces over the data, the f-I curve, the errors and the parameters' spread.

        Args:
            path: where to save it, as .png, .pdf or .svg.
        """
        from hhstream.fitting.figure import draw_fit

        return draw_fit(self, path)

    def _write(self, folder: Path) -> None:
        """Write the config, with any recorded commands as arrays beside it, the tables and the figure."""
        config = copied(self.config)
        for number, entry in enumerate(config["network"].get("inputs") or []):
            signal = entry["clamp"]["voltage"] if "clamp" in entry else entry.get("current")
            if isinstance(signal, dict) and not isinstance(signal.get("samples", ""), str):
                np.save(folder / f"command_{number}.npy", signal["samples"])
                signal["samples"] = f"command_{number}.npy"
        with replacing(folder / CONFIG) as partial:
            partial.write_text(f"# Fitted by hhstream, to a loss of {self.loss:.4g}.\n{dump_yaml(config)}", "utf-8")

        headers = [f"{name} ({each.unit})" if each.unit else name for name, each in self.estimates.items()]
        numbers = self._space.numbers(self._solutions.points)
        write_csv(folder / SOLUTIONS, ["loss", *headers], np.column_stack([self._solutions.losses, numbers]).tolist())
        scores = [asdict(score) for score in self.scores]
        write_csv(folder / ERRORS, list(scores[0]), [list(score.values()) for score in scores])
        self.plot(folder / FIGURE)

    def _table(self) -> TextTable:
        rows = []
        for name, each in self.estimates.items():
            remarks = [f"at '{each.bound}'"] * bool(each.bound) + ["not determined"] * (not each.is_determined)
            span = f"{each.least:.4g} to {each.most:.4g}"
            rows.append([name, f"{each.value:.5g} {each.unit}".strip(), span, ", ".join(remarks)])
        return TextTable(["parameter", "best", "nearly as good", ""], rows)

    def _summary(self) -> str:
        meaning = "the rms error over the data's range" if self._is_least_squares else "the mean error in tolerances"
        held_out = "" if self.held_out_loss is None else f", {self.held_out_loss:.4g} on the held-out sweeps"
        ending = "the attempts agreed" if self.converged else "the budget was spent"
        return (
            f"Loss {self.loss:.4g} ({meaning}){held_out}, and {self.finer_step_loss:.4g} at a quarter of the step.\n"
            f"{self.evaluations:,} evaluations in {self.seconds:.1f} s, until {ending}."
        )

    def __repr__(self) -> str:
        return f"{self._table().as_text()}\n{self._summary()}"

    def _repr_html_(self) -> str:
        return f"{self._table().as_html()}<p>{self._summary()}</p>"
