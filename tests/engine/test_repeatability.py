from types import SimpleNamespace

import numpy as np
import pytest
from support import BUSY_RECORD, ROOT, assert_identical, busy_network, contents

import hhstream
from hhstream.backends.cpu import backend as cpu
from hhstream.backends.cpu import crowding, drive
from hhstream.engine.ordering import in_time_order
from hhstream.program.events import Events


@pytest.mark.parametrize(("coupled", "precision"), [(False, "float64"), (False, "float32"), (True, "float64")])
def test_any_number_of_threads_gives_the_same_bits(coupled, precision):
    config = {"network": busy_network(1200, coupled=coupled), "record": BUSY_RECORD}
    one, *others = (
        contents(hhstream.run(config | {"run": {"duration": 15, "threads": threads, "precision": precision}}))
        for threads in (1, 2, 5)
    )
    assert len(one["exc", "times"]) > 500 and len(one["inh", "times"]) > 100
    for other in others:
        assert_identical(other, one)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("solo_from_the_start", [False, True])
def test_falling_back_to_one_thread_on_a_crowded_machine_changes_no_bit(coupled, solo_from_the_start, monkeypatch):
    config = {"network": busy_network(1200, coupled=coupled), "record": BUSY_RECORD, "run": {"duration": 15}}
    expected, build, used = contents(hhstream.run(config, overrides={"run.threads": 1})), cpu.CpuBackend.__init__, set()

    def build_crowded(self, *arguments):
        build(self, *arguments)
        self.crowding.solo_until = np.inf if solo_from_the_start else 0
        for driver in (self.drivers[0], self.solo):

            def run_crowded(first, count, run=driver.run, solo=driver is self.solo):
                used.add(solo)
                self.control[drive.CROWDED] = not solo and first > 50
                run(first, count)

            driver.run = run_crowded

    monkeypatch.setattr(cpu.CpuBackend, "__init__", build_crowded)
    assert_identical(contents(hhstream.run(config, overrides={"run.threads": 3})), expected)
    assert used == {True, solo_from_the_start}


@pytest.mark.parametrize(("share", "still_solo"), [(0.6, True), (1.0, False)])
def test_the_threads_try_again_only_once_a_lone_one_has_had_a_whole_core(share, still_solo, monkeypatch):
    clock = SimpleNamespace(now=0, perf_counter=lambda: clock.now, thread_time=lambda: share * clock.now)
    monkeypatch.setattr(crowding, "time", clock)
    watcher, answers = crowding.Crowding(), []
    watcher.go_solo()
    for _ in range(3):
        with watcher.watching():
            clock.now += 1.5
        answers.append(watcher.calls_for_solo())
    assert answers == [True, still_solo, still_solo]


def test_cobahh_gives_the_same_bits_on_any_number_of_threads():
    runs = [
        hhstream.run(ROOT / "configs/cobahh.yaml", overrides={"run.threads": n, "run.duration": 200}) for n in (1, 2, 5)
    ]
    for other in runs[1:]:
        assert_identical(contents(other), contents(runs[0]))


@pytest.mark.parametrize("coupled", [False, True])
def test_one_advance_or_many_give_the_same_bits(coupled, backend):
    config = {
        "network": busy_network(coupled=coupled),
        "run": {"duration": 12, "backend": backend},
        "record": BUSY_RECORD,
    }
    with hhstream.Simulation(config) as simulation:
        chunks = [simulation.advance(time) for time in (0, 0.025, 0.05, "0.3 ms", 4.025, 0, "0.0076 s")]
        assert simulation.time == pytest.approx(12)
    whole = hhstream.run(config)
    assert_identical(contents(*chunks), contents(whole))
    np.testing.assert_allclose(np.concatenate([chunk.trace("exc").times for chunk in chunks]), whole.trace("exc").times)


def test_what_is_recorded_changes_no_spike(simulate):
    everything = {"traces": [{"population": "exc", "variables": ["v", "k.current", "input.current", "gaba.g"]}]}
    bare, full = (simulate(busy_network(), 12, record) for record in ({"spikes": ["inh"]}, everything))
    assert bare.recorded_spikes == ["inh"]
    assert_identical(contents(bare), {key: value for key, value in contents(full).items() if key[0] == "inh"})


def test_the_seed_matters_and_an_added_part_changes_no_other_draw(simulate):
    network = busy_network()
    base = simulate(network, 8).spikes("exc").times
    assert not np.array_equal(simulate(network, 8, seed=1).spikes("exc").times[:20], base[:20])
    network["populations"] = {"extra": {"size": 5, "poisson": 100}, **network["populations"]}
    network["inputs"].insert(0, {"target": "inh", "current": 0})
    np.testing.assert_allclose(simulate(network, 8).spikes("exc").times, base, atol=1e-9)


@pytest.mark.parametrize("size", [10, 3000])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-9, 0.125])
def test_spikes_come_out_by_time_and_then_by_cell(gap, size):
    rng = np.random.default_rng(0)
    steps = np.sort(rng.integers(0, 60_000, (2, size), np.int32) // 2000 * 2000)
    fractions = 0.5 + gap * rng.integers(-4, 5, steps.shape)
    cells = np.arange(2 * size, dtype=np.int32).reshape(2, -1)
    got = in_time_order([Events(*part) for part in zip(steps, fractions, cells, strict=True)], range(60_000), 0.1)
    expected = sorted(zip(((steps + fractions) * 0.1).ravel(), cells.ravel(), strict=True))
    assert list(zip(*got, strict=True)) == expected
