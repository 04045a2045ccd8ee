"""hhstream's fit with its defaults, which the watch follows through its progress."""

import time

import classic_fit

import hhstream
from hhstream.fitting.description import read_description
from hhstream.fitting.fitting import run_fit
from hhstream.program.team import Team

watch = classic_fit.Watch(hhstream.__version__)
description = read_description(watch.folder / "classic.yaml", {"fit.seed": watch.request["seed"], "run.threads": 1})


def follow(done: float, total: float, text: str) -> None:
    watch.see(float(text.rpartition("loss ")[2]))


run_fit(description, None, force=False, team=Team(), began=time.perf_counter(), progress=follow)
