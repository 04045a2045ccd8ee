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
        self.path = path
        self._descriptor = self._take_on_windows() if sys.platform == "win32" else self._take()

    def _take_on_windows(self) -> int:
        """Open the file for nobody else, and have it deleted when it is closed."""
        if sys.platform != "win32":
            raise NotImplementedError
        import _winapi
        import msvcrt

        open_always = 4
        delete_on_close = 0x04000000
        sharing_violation = 32
        try:
            handle = _winapi.CreateFile(str(self.path), _winapi.GENERIC_WRITE, 0, 0, open_always, delete_on_close, 0)
        except OSError as error:
            raise (BlockingIOError() if error.winerror == sharing_violation else error) from None
        return msvcrt.open_osfhandle(handle, 0)

    def _take(self) -> int:
        """Lock the file with flock, and return the descriptor that holds the lock."""
        import fcntl

        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), self.path.stat()):  # its last holder just removed it
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            os.close(descriptor)
            raise BlockingIOError from None
        except OSError:  # no locks here; runs still cannot mix, as each piece has its own name
            pass
        return descriptor

    def release(self) -> None:
        with suppress(OSError):
            self.path.unlink()
        os.close(self._descriptor)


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
