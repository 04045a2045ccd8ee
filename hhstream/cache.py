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


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """Return what `build` makes. `description` holds everything that the result depends on."""
    key = hashlib.sha256(description.encode()).digest()
    folder = cache_folder()
    if folder is None:
        return build()
    path = folder / f"{key.hex()[:40]}.bin"
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(key + content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
            return content[_CHECKSUM_BYTES:]
    code = build()
    with suppress(OSError):  # renaming is atomic, so other processes see a whole file or none
        descriptor, name = tempfile.mkstemp(dir=folder, suffix=".partial")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(hashlib.sha256(key + code).digest() + code)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
    return code
