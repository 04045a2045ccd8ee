"""Locking, flushing and replacing files, as each operating system allows."""

import errno
import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path


class Lock:
    """A lock that the system drops when this process ends, however it ends. Raises BlockingIOError if it is taken."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, path.open("a")
        try:
            self._take()
        except (BlockingIOError, PermissionError, FileNotFoundError):
            self._file.close()
            raise BlockingIOError from None
        except OSError:  # no locks here; runs still cannot mix, as each piece has its own name
            pass

    def _take(self) -> None:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(self._file.fileno()), self.path.stat()):  # its last holder removed it
                raise BlockingIOError

    def release(self) -> None:
        """Remove the file too. Windows and NFS cannot really do that while it is open."""
        if sys.platform == "win32":
            self._file.close()
        with suppress(OSError):
            self.path.unlink()
        self._file.close()


def flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def replace(new: Path, target: Path) -> None:
    """Give `new` the name `target`. Windows replaces no open file, but may let it step aside."""
    try:
        new.replace(target)
    except PermissionError:
        if sys.platform != "win32":
            raise
        old = target.rename(target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.old"))
        try:
            new.replace(target)
        except OSError:
            old.rename(target)
            raise
        with suppress(OSError):
            old.unlink()  # it goes when its last reader closes it


def cause_of(error: OSError | RuntimeError) -> str:
    """Return why a write failed, in the system's words, with advice where the cause is clear."""
    number = getattr(error, "errno", None)
    if not number:
        return str(error)
    if number in (errno.ENOSPC, errno.EDQUOT):
        return f"{os.strerror(number)}. Free some space"
    if number == errno.EACCES and sys.platform == "win32":
        return f"{os.strerror(number)}. Another program may have the file open"
    return os.strerror(number)
