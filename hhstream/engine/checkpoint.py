"""A run's state as named arrays, and back.

Arrays cover whole populations, and arrivals count from the present step, so a checkpoint does not
depend on the threads, processes or back end that wrote it.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.config.fields import Listed
from hhstream.config.loading import Config, entries_of, load_config
from hhstream.config.places import KeyPath, Place
from hhstream.engine.state import padded_row
from hhstream.engine.stepper import Stepper
from hhstream.errors import InputError, shorten
from hhstream.results import layout
from hhstream.results.reader import load, open_hdf5

CHECKPOINT_VERSION = 1
_FREE_TO_CHANGE = {("run", key) for key in ("duration", "threads", "checkpoint_every", "backend")}
_ORDER_MATTERS = {("network", "populations"), ("network", "synapses")}  # it sets the order of sums
_HASHED_BLOCKS, _BLOCK = 256, 1 << 20


def _digest(path: Path) -> str:
    """Hash a file's size and content; of a very large one, evenly spaced blocks."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(_BLOCK, size // _HASHED_BLOCKS)):
            file.seek(start)
            digest.update(file.read(_BLOCK))
    return digest.hexdigest()


def file_digests(config: Config) -> list[str]:
    return [_digest(path) for path in config.files().values()]


def _name(*parts: str) -> str:
    return "/".join(map(layout.escape, parts))


def save(stepper: Stepper, digests: list[str]) -> list[tuple[str, Any]]:
    """Return the checkpoint's arrays. Every process calls this, and the leader gets them."""
    stepper.backend.synchronise()
    state, network = stepper.state, stepper.plan.network
    arrays: list[tuple[str, Any]] = [("version", CHECKPOINT_VERSION), ("step", state.step)]
    arrays.append(("file_digests", np.array(digests, "S64")))

    def add(name: str, first: int, values: Any) -> None:
        parts = [part for _, part in sorted(stepper.team.gather((first, values)), key=lambda item: item[0])]
        if len(parts) > 1:  # a process with shorter delays has a shorter ring
            longest = max(part.shape[-1] if part.ndim > 1 else 0 for part in parts)
            parts = [
                np.concatenate(
                    [np.pad(p, [(0, 0), (0, 0), (0, longest - p.shape[2])]) if p.ndim > 1 else p for p in parts]
                )
            ]
        arrays.extend((name, part) for part in parts)

    for name, population in network.populations.items():
        owned = population.owned
        for key in sorted(state.rows[name]):
            add(_name("cells", name, key), owned.start, state.rows[name][key][: len(owned)])
        for synapse in population.diagram.jumps.values():
            first = network.receptors(synapse)[name].start
            ahead = np.roll(state.rings[synapse][:, first : first + len(owned)], -state.step, axis=0)
            add(_name("arrivals", name, synapse), owned.start, ahead.transpose(1, 2, 0))
    return arrays + [(_name("plasticity", *key), values) for key, values in state.plasticity.items()]


def restore(stepper: Stepper, path: Path) -> None:
    """Put a new stepper in the state that a result's checkpoint holds."""
    state, network = stepper.state, stepper.plan.network
    with open_hdf5(path) as file:
        saved = file[layout.CHECKPOINT]
        try:
            state.step = int(saved["step"][()])
            for name, population in network.populations.items():
                owned = slice(population.owned.start, population.owned.stop)
                count = len(population.owned)
                for key, row in state.rows[name].items():
                    row[:] = padded_row(saved[_name("cells", name, key)][owned], count, row.dtype)
                for synapse in population.diagram.jumps.values():
                    ring, first = state.rings[synapse], network.receptors(synapse)[name].start
                    ahead = saved[_name("arrivals", name, synapse)][owned, :, : len(ring)].transpose(2, 0, 1)
                    ring[(state.step + np.arange(len(ahead))) % len(ring), first : first + count] = ahead
            for pair, values in state.plasticity.items():
                values[:] = saved[_name("plasticity", *pair)]
        except (KeyError, ValueError, OSError, TypeError) as error:
            raise InputError(f"{path}: its checkpoint is damaged ({error}). Start again with --force") from None
    stepper.backend.reload()


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Listed) and isinstance(new, Listed):
        return np.array_equal(old.numbers, new.numbers) and old.units == new.units
    return bool(np.array_equal(old, new)) if isinstance(old, np.ndarray) or isinstance(new, np.ndarray) else old == new


def _differences(old: Any, new: Any, path: KeyPath) -> Iterator[KeyPath]:
    before, after = dict(entries_of(old)), dict(entries_of(new))
    if type(old) is not type(new) or not (before or after):
        yield from [path] * (not _same(old, new))
    elif before.keys() != after.keys():
        yield from [(*path, key) for key in before.keys() ^ after.keys()]
    elif path in _ORDER_MATTERS and list(before) != list(after):
        yield path
    else:
        for key in after:
            yield from _differences(before[key], after[key], (*path, key))


def _written(config: Config, path: KeyPath) -> str:
    value = config.document.data
    try:
        for key in path:
            value = value[key]
    except (KeyError, IndexError, TypeError):
        return "not set"
    return shorten(value)


def resumable_step(path: Path, config: Config, digests: list[str]) -> int | None:
    """Return the step of a result's checkpoint, or None if it has none. Refuses a changed config."""
    with load(path) as result:
        if result.config is None:
            raise InputError(f"{path} was not written by hhstream, so it cannot be resumed. Replace it with --force")
        old = load_config(result.config)
    with open_hdf5(path) as file:
        if layout.CHECKPOINT not in file:
            return None
        saved = file[layout.CHECKPOINT]
        if saved["version"][()] > CHECKPOINT_VERSION:
            raise InputError(f"{path}: its checkpoint was written by a newer hhstream. Upgrade to resume it")
        step, old_digests = int(saved["step"][()]), [digest.decode() for digest in saved["file_digests"]]
    files, advice = config.files(), "Undo the change, or start again with --force"
    for section in ("network", "run", "record"):
        for changed in _differences(getattr(old, section), getattr(config, section), (section,)):
            if changed not in _FREE_TO_CHANGE and changed not in files:
                change = f"this was {_written(old, changed)}, and is now {_written(config, changed)}"
                raise Place(config.document.origins, changed).error(f"cannot resume {path}: {change}. {advice}")
    for (key, file), before, after in zip(files.items(), [*old_digests, *[""] * len(files)], digests, strict=False):
        if before != after:
            raise Place(config.document.origins, key).error(f"cannot resume {path}: {file} has changed since. {advice}")
    return step
