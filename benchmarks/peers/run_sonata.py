"""Runs a SONATA simulation on hhstream or on BMTK, and prints what that took as a last line of JSON.

    run_sonata.py hhstream|bmtk CONFIG DT DURATION

Times are CPU seconds, without those of the imports. Neither simulator records anything but spikes.
"""

import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path


def on_hhstream(config: Path, dt: float, duration: float, folder: Path) -> tuple[float, float, Path]:
    from hhstream.config.loading import load_config
    from hhstream.engine.runner import run_to_file

    began = time.process_time()
    overrides = {"run.dt": dt, "run.duration": duration, "run.threads": 1, "record.traces": []}
    settings = load_config(config, overrides)
    # A first run of one step stands for the build: it reads, builds, loads or compiles its kernels, and writes.
    run_to_file(load_config(settings, {"run.duration": dt}), folder / "start.h5")
    built = time.process_time()
    run_to_file(load_config(settings, {"run.duration": dt}), folder / "again.h5")
    built_again = time.process_time()
    run_to_file(settings, folder / "spikes.h5")
    stepping = time.process_time() - built_again - (built_again - built)  # less the build that this run repeats
    return built - began, stepping, folder / "spikes.h5"


def on_bmtk(config: Path, dt: float, duration: float, folder: Path) -> tuple[float, float, Path]:
    """The circuit's mod files have to be compiled already."""
    from bmtk.simulator import bionet

    written = json.loads(config.read_text())
    written["run"] |= {"dt": dt, "tstop": duration}
    written |= {"reports": {}, "output": {"output_dir": str(folder / "output"), "spikes_file": "spikes.h5"}}
    os.chdir(config.parent)
    with tempfile.NamedTemporaryFile("w", suffix=".json", dir=config.parent) as file:
        json.dump(written, file)
        file.flush()
        began = time.process_time()
        settings = bionet.Config.from_json(file.name)
    settings.build_env()
    simulator = bionet.BioSimulator.from_config(settings, network=bionet.BioNetwork.from_config(settings))
    built = time.process_time()
    simulator.run()
    return built - began, time.process_time() - built, folder / "output" / "spikes.h5"


def main() -> None:
    import h5py

    simulator, config, dt, duration = sys.argv[1:]
    run = {"hhstream": on_hhstream, "bmtk": on_bmtk}[simulator]
    with tempfile.TemporaryDirectory() as folder:
        building, stepping, output = run(Path(config).resolve(), float(dt), float(duration), Path(folder))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 976.6)
        with h5py.File(output) as file:
            spikes = {
                name: [group["timestamps"][:].tolist(), group["node_ids"][:].tolist()]
                for name, group in file["spikes"].items()
            }
    print(json.dumps({"building": building, "stepping": stepping, "megabytes": peak, "spikes": spikes}))


if __name__ == "__main__":
    main()
