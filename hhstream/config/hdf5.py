"""Opening HDF5 files for reading, on any file system."""

import os
import sys
from pathlib import Path
from typing import BinaryIO

import h5py


def open_for_reading(path: Path) -> h5py.File:
    """Lock the file as other readers do, since HDF5 refuses two ways of locking one file in one process.

    Some cluster file systems have no locks, and there the file is opened without one.
    """
    try:
        return h5py.File(path, "r")
    except BlockingIOError:  # a writer holds the lock
        raise
    except OSError:
        return h5py.File(path, "r", locking=False)


def replaceable_handle(path: Path) -> BinaryIO | None:
    """Open a file so that it can be renamed and deleted meanwhile. Returns None where every file can."""
    if sys.platform != "win32":
        return None
    import _winapi
    import msvcrt

    share_read_write_delete = 7
    handle = _winapi.CreateFile(
        str(path), _winapi.GENERIC_READ, share_read_write_delete, 0, _winapi.OPEN_EXISTING, 0, 0
    )
    return os.fdopen(msvcrt.open_osfhandle(handle, 0), "rb", buffering=0)
