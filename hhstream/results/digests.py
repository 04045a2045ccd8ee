"""Telling whether a run's data files are still the same."""

import hashlib
from pathlib import Path

_BLOCK = 1 << 20
_VERSION_1_BLOCKS = 256  # a checkpoint of version 1 hashed only so many, evenly spaced


def digest_of(path: Path, checkpoint_version: int) -> str:
    """Hash a file's size and content."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    stride = max(_BLOCK, size // _VERSION_1_BLOCKS) if checkpoint_version == 1 else _BLOCK
    with path.open("rb") as file:
        for start in range(0, size, stride):
            file.seek(start)
            digest.update(file.read(_BLOCK))
    return digest.hexdigest()
