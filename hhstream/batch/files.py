"""Writing a member's result as the file of a run of its own."""

import uuid
from dataclasses import replace
from pathlib import Path

from hhstream.config.loading import Config
from hhstream.errors import SimulationError
from hhstream.network.recording.selection import total_steps
from hhstream.results import files, layout
from hhstream.results.result import Result
from hhstream.results.stretch import Description, Stretch
from hhstream.results.writer import ResultWriter


def write_member(member: Result, description: Description, config: Config, path: Path) -> None:
    """Write what `run_to_file` would for `config`, but for the checkpoint."""
    steps = total_steps(config)
    stretch = Stretch(0, steps)
    for name in member.recorded_spikes:
        spikes = member.spikes(name)
        stretch.spikes[name] = spikes.times, spikes.cells
    for key in member.recorded_traces:
        stretch.frames[key] = member.trace(*key).values
    own = replace(description, config=config.resolved(), compression=config.record.compression)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}.writing")
    writer = None
    try:
        writer = ResultWriter(unfinished, own, steps)
        writer.append(stretch)
        for number, weights in (member._learned or {}).items():
            writer.file[f"{layout.ROOT}/{layout.connections_name(number, 'weight')}"] = weights
        writer.finish(steps, complete=True)
        files.replace(unfinished, path)
    except (OSError, RuntimeError) as error:
        raise SimulationError(f"cannot write {path}: {files.cause_of(error)}") from None
    finally:
        if writer:
            writer.abandon()
