"""The disk cache of compiled code. Whatever is wrong with it costs a compile and nothing more."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_CHECKSUM_BYTES = 32


def cache_folder() -> Path | None:
    """Return the folder, unless it cannot be made or other users could put code in it."""
    try:
        folder = Path(os.environ.get("HHSTREAM_CACHE") or user_cache_path("hhstream")) / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _entry(description: str) -> tuple[Path | None, bytes]:
    """Return the file for a description, if there is a cache, and the key that its checksum covers."""
    key = hashlib.sha256(description.encode()).digest()
    folder = cache_folder()
    return folder and folder / f"{key.hex()[:40]}.bin", key


def look_up(description: str) -> bytes | None:
    """Return what was stored under a description, unless it is missing or damaged."""
    path, key = _entry(description)
    try:
        stored = path.read_bytes() if path else b""
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(key + content).digest() == checksum else None


def store(description: str, content: bytes) -> None:
    """Keep something for later runs, if that can be done. `description` holds everything that it depends on."""
    path, key = _entry(description)
    if path is None:
        return
    with suppress(OSError):  # renaming is atomic, so other processes see a whole file or none
        descriptor, name = tempfile.mkstemp(dir=path.parent, suffix=".partial")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(hashlib.sha256(key + content).digest() + content)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """Return what `build` makes. `description` holds everything that the result depends on."""
    content = look_up(description)
    if content is None:
        content = build()
        store(description, content)
    return content
