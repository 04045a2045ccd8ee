"""What all figures share: their look, and saving them."""

import io
import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhstream.analysis.tables import replacing
from hhstream.errors import InputError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP*X"
FORMATS = (".png", ".pdf", ".svg")
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "svg.hashsalt": "hhstream",
    "text.usetex": False,
}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or hiding it for a leading underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def colours_of(names: Iterable[str]) -> dict[str, str]:
    return dict(zip(names, itertools.cycle(COLOURS)))


def legend_beside(axes: Axes) -> None:
    """Put a legend to the right of a panel, unless it would be too long."""
    handles, labels = axes.get_legend_handles_labels()
    if 0 < len(handles) <= 14:
        axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)


def say_empty(axes: Axes, message: str) -> None:
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color="0.4")
    axes.set_yticks([])


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a figure's name ends in one of {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, whether or not pyplot has been set up."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


@contextmanager
def figure_to(path: str | os.PathLike[str] | None) -> Iterator[Figure]:
    """Yield a new figure, and save it afterwards if there is a path. It needs no display."""
    if path is not None:
        check_figure_path(Path(path))
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(9, 6), dpi=150, layout="constrained")
        yield figure
        if path is not None:
            with replacing(Path(path)) as partial:
                figure.savefig(partial)
