"""Getting a result onto disk so that no crash can damage it.

HDF5 is not crash-safe, so no file that matters is ever written to. New data goes to a piece in the
folder OUT.h5.parts, and a commit puts a whole, closed file in place with one rename. While a long run
is unfinished, that file shows the earlier pieces through virtual datasets; the last commit copies them
into one file and removes the folder.
"""

import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from numpy.typing import ArrayLike

from hhstream.errors import InputError, SimulationError
from hhstream.results import files, layout
from hhstream.results.reader import open_hdf5
from hhstream.results.stretch import Description, Stretch
from hhstream.results.writer import ResultWriter

_SMALL = 32e6  # bytes; up to here, copying the pieces is quicker than a user can notice


class Output:
    """The right to write one result. Making it checks that the path can be written."""

    def __init__(self, path: Path, *, force: bool, resume: bool) -> None:
        self.path = path.resolve() if path.is_symlink() else path
        if not self.path.name or (self.path.exists() and not self.path.is_file()):
            raise InputError(f"{path}: the output must be a file, and this is a folder or a device")
        self.folder = self.path.with_name(self.path.name + ".parts")
        # An existing result stays until its replacement is complete; checkpoints go beside it.
        self.aside = self.path.with_name(f"{self.path.stem}.unfinished{self.path.suffix}")
        self._piece: ResultWriter | None = None
        self._parts: list[Path] = []
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock = files.Lock(self.folder / "lock")
        except BlockingIOError:
            raise InputError(
                f"{path}: another run is writing this output. Wait for it, or choose another with -o"
            ) from None
        except OSError as error:
            reason = (
                f"the folder {self.path.parent} does not exist" if not self.path.parent.exists() else error.strerror
            )
            raise InputError(f"{path}: cannot write the output here: {reason}") from None
        existing = next((file for file in (self.aside, self.path) if file.exists()), None)
        self.previous = existing if resume else None  # the result to continue, if it has a checkpoint
        self.target = self.aside if self.path.exists() and self.previous != self.path else self.path
        for stale in self.folder.glob("*.writing"):
            stale.unlink()
        if existing and not (force or resume):
            self.close()
            raise InputError(
                f"{existing} exists. Replace it with --force, continue it with --resume, or choose another with -o"
            )

    def _new_name(self, suffix: str) -> Path:
        return self.folder / f"{uuid.uuid4().hex[:12]}{suffix}"

    def _keep(self, result: Path) -> list[Path]:
        """Return the pieces of a committed result, giving a whole file a second name that stays put."""
        with open_hdf5(result) as file:
            if "parts" in file[layout.ROOT]:
                return [result.parent / part for part in file[layout.ROOT]["parts"].asstr()]
        part = self._new_name(".h5")
        try:
            if sys.platform == "win32":  # where a second name could not be removed while the result is open
                raise OSError
            part.hardlink_to(result)
        except OSError:
            shutil.copyfile(result, part)
        return [part]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failed write into an error that says why, and what is safe."""
        try:
            yield
        except (OSError, RuntimeError) as error:
            if isinstance(error, SimulationError):
                raise
            message = f"cannot write {self.path}: {files.cause_of(error)}."
            if self._parts:
                message += f" Everything up to the last checkpoint is in {self.target}; continue with --resume."
            raise SimulationError(message) from None

    def _put_in_place(self, written: Path, target: Path, *, complete: bool) -> None:
        """Rename a finished file. If that fails, keep it under any name that works, and say which."""
        try:
            files.replace(written, target)
        except OSError as error:
            kept = written
            for spare in (self.aside, self._new_name(".kept")):  # later runs clear away other names
                with suppress(OSError):
                    kept = written.replace(spare)
                    break
            what = "The finished run" if complete else "The run so far"
            advice = "Run again with --resume" if kept == self.aside else f"Move it to {target}"
            raise SimulationError(
                f"cannot write {target}: {files.cause_of(error)}. {what} is safe in {kept}. {advice}"
            ) from None

    def start(self, description: Description, steps: int, *, continuing: bool) -> None:
        """Prepare for a run of `steps` in all. If it is `continuing`, the previous result is its first piece."""
        self.description = description
        self.steps = steps
        with self._writing():
            if continuing and self.previous:
                self._parts = self._keep(self.previous)
            elif self.path.exists():
                self.target = self.aside

    def _writer(self) -> ResultWriter:
        """Return the open piece, starting one if there is none."""
        self._piece = self._piece or ResultWriter(self._new_name(".writing"), self.description, self.steps)
        return self._piece

    def append(self, batch: Stretch) -> None:
        with self._writing():
            self._writer().append(batch)

    def commit(self, steps: int, checkpoint: Iterable[tuple[str, ArrayLike]], *, complete: bool) -> Path:
        """Put everything so far in place, and return where it is."""
        with self._writing():
            parts = self._parts
            whole = True  # whether the new file holds all the data itself, rather than links to the pieces
            if parts:
                piece = self._writer()
                piece.finish(steps, complete=False)
                files.flush_to_disk(piece.path)
                parts = [*parts, piece.path.rename(piece.path.with_suffix(".h5"))]
                self._piece = None
                whole = complete or sum(part.stat().st_size for part in parts) < _SMALL
                if whole:
                    self._writer().copy_from(parts)
                else:
                    self._writer().link_to(parts, self.path.parent)
            writer = self._writer()
            target = self.path if complete else self.target
            writer.finish(steps, complete=complete, checkpoint=checkpoint)
            if target.exists() or not complete:
                files.flush_to_disk(writer.path)
            self._piece = None
            self._put_in_place(writer.path, target, complete=complete)
            spent = parts if whole else []
            if complete:
                spent = [self.aside, *self.folder.glob("*.h5")]
            for part in spent:
                with suppress(OSError):  # the result is in place, so a leftover is no reason to fail
                    part.unlink()
            if complete:
                self._parts = []
            else:
                self._parts = self._keep(target) if whole else parts
        return target

    def close(self) -> None:
        """Let go, and leave behind only what a committed result needs."""
        if self._piece:
            self._piece.abandon()
        with suppress(OSError):
            for part in self._parts:
                if any(file.exists() and file.samefile(part) for file in (self.path, self.aside)):
                    part.unlink()
        self._lock.release()
        with suppress(OSError):
            self.folder.rmdir()
