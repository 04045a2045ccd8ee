"""Runs a program that Brian2 has built once more, without the seconds that Brian takes to find it up to date."""

import json
import subprocess
import sys
from pathlib import Path

folder, spike_count = Path(sys.argv[1]), Path(sys.argv[2])
spike_count.unlink()
subprocess.run(["./main", "--results_dir", f"{spike_count.parent}/"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
seconds = float((spike_count.parent / "last_run_info.txt").read_text().split()[0])
print(json.dumps({"seconds": seconds, "spikes": int.from_bytes(spike_count.read_bytes(), sys.byteorder)}))
