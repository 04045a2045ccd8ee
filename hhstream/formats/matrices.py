"""Weight matrices, dense or sparse, with a row for each source. An entry of 0 is no connection."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.config.fields import finite_array
from hhstream.config.places import Place
from hhstream.config.schema import SparseMatrix
from hhstream.config.text import open_text
from hhstream.errors import InputError, shorten

Entries = tuple[tuple[int, ...], NDArray[np.int64], NDArray[np.float64]]  # the shape, [source, target] pairs, weights


def _of_dense(matrix: NDArray[np.float64]) -> Entries:
    return matrix.shape, np.argwhere(matrix), matrix[matrix != 0]


def _read_text(path: Path) -> NDArray[np.float64]:
    rows: list[NDArray[np.float64]] = []
    with open_text(path) as file:
        for line, whole in enumerate(file, start=1):
            text = whole.partition("#")[0].replace('"', "").strip().strip("\x1a")
            if text.strip(",; "):  # a spreadsheet writes an empty row as its separators
                fields = text.replace(",", ".").split(";") if ";" in text else re.split(r"\s*[,\s]\s*", text)
                try:
                    rows.append(np.array(fields[:-1] if fields[-1] == "" else fields, dtype=float))
                except ValueError:
                    raise InputError(
                        f"{path}:{line}: expected only numbers, with no header, but got {shorten(text)}"
                    ) from None
                if len(rows[-1]) != len(rows[0]):
                    raise InputError(
                        f"{path}:{line}: this row has {len(rows[-1])} entries, and the first {len(rows[0])}"
                    )
    return np.array(rows)


def _read_matrix_market(path: Path) -> Any:
    import scipy.io

    with open_text(path) as file:
        return scipy.io.mmread(io.BytesIO(file.read().encode()))


def _read_file(path: Path, place: Place) -> Entries:
    import scipy.sparse

    readers = {".npy": np.load, ".npz": scipy.sparse.load_npz, ".mtx": _read_matrix_market}
    try:
        matrix = readers.get(path.suffix.lower(), _read_text)(path)
    except InputError:
        raise
    except Exception as error:  # these readers raise many kinds
        raise place.error(f"cannot read {path} as a matrix ({error})") from None
    with place.blame():
        if not scipy.sparse.issparse(matrix):
            return _of_dense(finite_array(matrix, (2,), f"a row for each source in {path}"))
        entries = matrix.tocsr().tocoo()
        pairs = np.stack([entries.row, entries.col], axis=1).astype(np.int64)
        return entries.shape, pairs, finite_array(entries.data, (1,), f"weights in {path}")


def matrix_entries(
    given: str | SparseMatrix | NDArray[np.float64], sizes: tuple[int, int], place: Place
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the [source, target] pairs and their weights."""
    if isinstance(given, SparseMatrix):
        shape, pairs, weights = tuple(given.shape), given.pairs, given.values
        if len(pairs) != len(weights) or np.any(pairs >= shape):
            raise place.error("a sparse matrix needs a value for each pair, and pairs that lie inside its shape")
    else:
        shape, pairs, weights = _read_file(place.file(given), place) if isinstance(given, str) else _of_dense(given)
    if shape != sizes:
        advice = (
            "Transpose it" if shape == sizes[::-1] else "It has a row for each source, and a column for each target"
        )
        raise place.error(f"this matrix is {shape[0]} by {shape[1]}, but should be {sizes[0]} by {sizes[1]}. {advice}")
    return pairs[weights != 0], weights[weights != 0]
