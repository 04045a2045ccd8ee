"""Writes the movie of cone_array.yaml: [frame, row, column], in trolands."""

from pathlib import Path

import h5py
import numpy as np

frame, row, column = np.ogrid[:20, :256, :256]
inside = (row - 128) ** 2 + (column - 32 - 10 * frame) ** 2 < 24**2
with h5py.File(Path(__file__).with_suffix(".h5"), "w") as file:
    light = np.where(inside, 1000, 100).astype(np.uint16)
    file.create_dataset("light", data=light, chunks=(1, 256, 256), compression="gzip", shuffle=True)
