"""Runs the benchmarks, and writes their tables and figures. docs/performance.md explains the method."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks import (
    against_itself,
    against_peers,
    batches,
    circuits,
    contenders,
    fitting,
    limits,
    neuron_plugin,
    paper_figures,
    sonata,
    suite,
)
from benchmarks.measuring import ROOT, hardware

CASES = {
    case.__name__: case
    for case in (
        *(
            against_peers.driven,
            against_peers.cobahh,
            against_peers.cobahh_brian2,
            against_peers.stdp,
            against_peers.trees,
            circuits.circuits,
            circuits.circuit_accuracy,
            circuits.forest,
            circuits.first_run,
            against_peers.accuracy,
            suite.suite,
            against_peers.command,
            against_peers.brian2_plugin,
            neuron_plugin.neuron_plugin,
        ),
        *(batches.batch_pyloric, batches.batch_again, batches.batch_trees),
        *(sonata.sonata, sonata.sonata_scale),
        *(fitting.fits, fitting.fits_against_peers),
        *(against_itself.features, against_itself.threads, against_itself.scale, against_itself.recording),
        *(against_itself.memory, against_itself.mpi, against_itself.gpu, limits.limits, paper_figures.paper),
    )
}


def _publish(name: str, text: str) -> None:
    """Replace what stands between a case's two markers in the docs."""
    for page in (ROOT / "docs").glob("*.md"):
        marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        page.write_text(marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text("utf-8")), "utf-8")


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(CASES)}; by default all but gpu")
    parser.add_argument("--rounds", type=int, default=3, help="how often each contender is timed")
    parser.add_argument(
        "--output", type=Path, default=Path("benchmark-results"), help="the folder for tables and figures"
    )
    parser.add_argument("--publish", action="store_true", help="write into docs/ instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    os.environ["HHSTREAM_TUNE"] = "always"  # short runs stand for long ones here
    folder = ROOT / "docs" / "figures" if arguments.publish else arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases or [name for name in CASES if name != "gpu"]:
        if (
            name == "gpu"
            and subprocess.run([sys.executable, "-m", "pytest", "--all", "-m", "gpu"], cwd=ROOT).returncode
        ):
            return 1  # the speed of wrong answers is of no use
        contenders.VERSIONS.clear()
        text = CASES[name](arguments.rounds, folder)
        versions = ", ".join(f"{simulator} {version}" for simulator, version in contenders.VERSIONS.items())
        text += f"\n\nVersions: {versions}." if versions else ""
        print(f"## {name}\n\n{CASES[name].__doc__}\n\n{text}\n", flush=True)
        if arguments.publish:
            _publish(name, text)
            _publish("hardware", hardware())
        else:
            (folder / f"{name}.md").write_text(f"{CASES[name].__doc__}\n\n{text}\n\nOn {hardware()}.\n", "utf-8")
    return 0


sys.exit(main())
