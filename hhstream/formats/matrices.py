"""Weight matrices, dense or sparse, with a row for each source. An entry of 0 is no connection."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config.fields import finite_array
from hhstream.config.places import Place
from hhstream.config.schema import SparseMatrix
from hhstream.config.text import open_text
from hhstream.errors import InputError, shorten

if TYPE_CHECKING:
    import scipy.sparse


class _Entries(NamedTuple):
    shape: tuple[int, ...]
    pairs: NDArray[np.int64]  # [entries, 2]: source and target
    weights: NDArray[np.float64]


def _of_dense(matrix: NDArray[np.float64]) -> _Entries:
    return _Entries(matrix.shape, np.argwhere(matrix), matrix[matrix != 0])


def _row(text: str, where: str) -> NDArray[np.float64]:
    """Between semicolons a comma is a decimal point. Otherwise commas or spaces separate the numbers."""
    fields = text.replace(",", ".").split(";") if ";" in text else re.split(r"\s*[,\s]\s*", text)
    if fields[-1] == "":
        fields.pop()
    try:
        return np.array(fields, dtype=float)
    except ValueError:
        raise InputError(f"{where}: expected only numbers, with no header, but got {shorten(text)}") from None


def _read_text(path: Path) -> NDArray[np.float64]:
    rows: list[NDArray[np.float64]] = []
    with open_text(path) as file:
        for line, whole in enumerate(file, start=1):
            text = whole.partition("#")[0].replace('"', "").strip().strip("\x1a")
            if not text.strip(",; "):  # a spreadsheet writes an empty row as its separators
                continue
            row = _row(text, f"{path}:{line}")
            if rows and len(row) != len(rows[0]):
                raise InputError(f"{path}:{line}: this row has {len(row)} entries, and the first {len(rows[0])}")
            rows.append(row)
    return np.array(rows)


def _read_matrix_market(path: Path) -> "NDArray[np.float64] | scipy.sparse.coo_matrix":
    import scipy.io

    with open_text(path) as file:
        return scipy.io.mmread(io.BytesIO(file.read().encode()))


def _read_file(path: Path, place: Place) -> _Entries:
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
        return _Entries(entries.shape, pairs, finite_array(entries.data, (1,), f"weights in {path}"))


def _entries(given: str | SparseMatrix | NDArray[np.float64], place: Place) -> _Entries:
    if isinstance(given, str):
        return _read_file(place.file(given), place)
    if not isinstance(given, SparseMatrix):
        return _of_dense(given)
    shape = tuple(given.shape)
    if len(given.pairs) != len(given.values) or np.any(given.pairs >= shape):
        raise place.error("a sparse matrix needs a value for each pair, and pairs that lie inside its shape")
    return _Entries(shape, given.pairs, given.values)


def matrix_entries(
    given: str | SparseMatrix | NDArray[np.float64], sizes: tuple[int, int], place: Place
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the [source, target] pairs and their weights. `given` may name a file, and must have these `sizes`."""
    shape, pairs, weights = _entries(given, place)
    if shape != sizes:
        is_transposed = shape == sizes[::-1]
        advice = "Transpose it" if is_transposed else "It has a row for each source, and a column for each target"
        raise place.error(f"this matrix is {shape[0]} by {shape[1]}, but should be {sizes[0]} by {sizes[1]}. {advice}")
    is_connection = weights != 0
    return pairs[is_connection], weights[is_connection]
