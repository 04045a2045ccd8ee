"""Writing a member's result as the file of a run of its own."""

import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np

from hhstream.batch.checkpoints import Checkpoint
from hhstream.batch.result import BatchResult
from hhstream.config.loading import Config
from hhstream.engine.checkpoint import CHECKPOINT_VERSION, file_digests
from hhstream.errors import SimulationError
from hhstream.network.recording.selection import total_steps
from hhstream.results import files, layout
from hhstream.results.stretch import Stretch
from hhstream.results.writer import ResultWriter


def write_member(results: BatchResult, number: int, config: Config, path: Path) -> None:
    """Write what `run_to_file` would for `config`. Without a checkpoint, the file is like one from `Result.save`."""
    member, description = results[number], results._description
    checkpoint = results._harvest.checkpoints.get(number)
    digests = np.array(file_digests(config), "S64")
    about_the_files: Checkpoint = {"version": CHECKPOINT_VERSION, "file_digests": digests}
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
        if checkpoint is None:
            learned = {layout.connections_name(pathway, "weight"): x for pathway, x in (member._learned or {}).items()}
            for name, values in [*about_the_files.items(), *learned.items()]:
                writer.file[f"{layout.ROOT}/{name}"] = values
        saved = [*about_the_files.items(), *checkpoint.items()] if checkpoint else []
        writer.finish(steps, complete=True, checkpoint=saved)
        files.replace(unfinished, path)
    except (OSError, RuntimeError) as error:
        raise SimulationError(f"cannot write {path}: {files.cause_of(error)}") from None
    finally:
        if writer:
            writer.abandon()
