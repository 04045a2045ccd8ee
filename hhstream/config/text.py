"""Opening the text files that users write, whatever their editor saved them as."""

import codecs
from pathlib import Path
from typing import TextIO

from hhstream.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BLOCK = 1 << 20


def _decodes(path: Path, encoding: str) -> bool:
    """Whether the whole file is text in this encoding. Text holds no zero character."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                if "\0" in decoder.decode(block):
                    return False
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _encoding(path: Path) -> str:
    """Tell a file's encoding from its byte order mark or its zero bytes, or else by trying the common ones."""
    with path.open("rb") as file:
        head = file.read(64)
    candidates = [name for mark, name in _MARKS if head.startswith(mark)][:1]
    if not candidates and b"\0" in head[:4]:
        candidates = ["utf-16-be" if head[0] == 0 else "utf-16-le"]
    for encoding in candidates or ["utf-8", "cp1252", "latin-1"]:
        if _decodes(path, encoding):
            return encoding
    raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text")


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a regular file that can be read."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror})") from None


def open_text(path: Path) -> TextIO:
    """Open a text file in UTF-8, -16 or -32 or the Western code page, with any line ending."""
    require_file(path)
    return path.open(encoding=_encoding(path))
