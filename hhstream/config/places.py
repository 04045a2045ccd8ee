"""Where in a config a value stands, so that every error can name its file, line and key."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hhstream.errors import InputError

KeyPath = tuple[str | int, ...]
MOST_PROBLEMS = 20


@dataclass(frozen=True)
class Origin:
    """A line of a file, or an option such as `--set`. Relative paths start from `folder`."""

    label: str
    folder: Path
    line: int | None = None

    def __str__(self) -> str:
        return self.label if self.line is None else f"{self.label}:{self.line}"


@dataclass(frozen=True)
class Place:
    """A key path, with the origins of its document's keys. `place / "key"` goes one level down."""

    origins: dict[KeyPath, Origin] = field(repr=False, compare=False)
    path: KeyPath = ()

    def __truediv__(self, key: str | int) -> "Place":
        return Place(self.origins, (*self.path, key))

    @classmethod
    def of_argument(cls, label: str) -> "Place":
        """Return the place of a value that comes from a function call or an option, not a file."""
        return cls({(): Origin(label, Path())})

    @property
    def origin(self) -> Origin:
        prefixes = (self.path[:length] for length in range(len(self.path), -1, -1))
        return next(self.origins[prefix] for prefix in prefixes if prefix in self.origins)

    def __str__(self) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path)
        return f"{self.origin}: {keys[1:]}" if keys else str(self.origin)

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Report a ValueError from inside as bad input at this place."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self.error(str(error)) from None

    def file(self, name: str) -> Path:
        """Return the existing file that `name`, written at this place, refers to."""
        try:
            path = self.origin.folder / Path(name).expanduser()
            if path.is_file():
                return path
        except (OSError, RuntimeError, ValueError):
            path = Path(name)
        raise self.error(f"no such file: {path}. A path is relative to the file that names it")


class Problems:
    """Collects independent errors, so that the user can fix them all in one go."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def collect(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages.append(str(error))

    def report(self) -> None:
        """Raise one InputError with every distinct message so far, if there is any."""
        messages = list(dict.fromkeys(self.messages))
        if len(messages) > MOST_PROBLEMS:
            messages[MOST_PROBLEMS:] = [f"... and {len(messages) - MOST_PROBLEMS} more"]
        if messages:
            raise InputError("\n".join(messages))
