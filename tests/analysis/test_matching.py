import numpy as np
import pytest

from hhstream.analysis.comparing.matching import match, parting_time
from hhstream.results.result import Spikes

REGULAR = np.arange(10.0, 310, 10)
BURSTS = np.ravel(np.array([50.0, 150, 250])[:, None] + [0, 2, 4, 6])


def spikes(*trains):
    times, cells = (np.concatenate([[], *trains]), np.repeat(np.arange(len(trains)), [len(train) for train in trains]))
    order = np.argsort(times, kind="stable")
    return Spikes(times[order], cells[order], len(trains))


@pytest.mark.parametrize(
    ("reference", "test", "counts", "largest"),
    [
        pytest.param(REGULAR, REGULAR + 0.1, (30, 0, 0), 0.1, id="shifted"),
        pytest.param(REGULAR, np.delete(REGULAR, 0) + 0.1, (29, 1, 0), 0.1, id="first missed"),
        pytest.param(REGULAR, np.delete(REGULAR, 12) + 0.1, (29, 1, 0), 0.1, id="one missed"),
        pytest.param(REGULAR, np.delete(REGULAR, range(5, 17)) + 0.1, (18, 12, 0), 0.1, id="a long gap"),
        pytest.param(REGULAR, np.sort([*REGULAR, 101]) + 0.1, (30, 0, 1), 0.1, id="an extra one close by"),
        pytest.param(REGULAR, np.sort([*np.delete(REGULAR, 3), 255]) - 0.1, (29, 1, 1), 0.1, id="missed, then extra"),
        pytest.param(REGULAR, REGULAR * 1.08, (30, 0, 0), 24, id="drift over two intervals"),
        pytest.param(REGULAR, np.delete(REGULAR, 20) * 1.04, (29, 1, 0), 12, id="missed during drift"),
        pytest.param(BURSTS, BURSTS + 3, (12, 0, 0), 3, id="bursts shifted by more than their intervals"),
        pytest.param(BURSTS, np.delete(BURSTS, 5) + 0.1, (11, 1, 0), 0.1, id="one missed inside a burst"),
        pytest.param(BURSTS, np.delete(BURSTS, range(4, 8)) + 0.1, (8, 4, 0), 0.1, id="a whole burst missed"),
        pytest.param([400.0], [500.0], (0, 1, 1), np.nan, id="unrelated"),
        pytest.param([], [5.0, 9.0], (0, 0, 2), np.nan, id="no reference"),
        pytest.param([5.0], [], (0, 1, 0), np.nan, id="no test"),
        pytest.param([], [], (0, 0, 0), np.nan, id="both empty"),
    ],
)
def test_trains_built_to_trip_it(reference, test, counts, largest):
    found = match(spikes([], reference), spikes([], test)).summary()
    assert (found["matched"], found["missed"], found["extra"]) == counts
    assert found["max_error_ms"] == pytest.approx(largest, nan_ok=True)
    swapped = match(spikes(test), spikes(reference)).summary()
    assert (swapped["matched"], swapped["extra"], swapped["missed"]) == counts


def test_cells_are_never_matched_with_one_another():
    found = match(spikes([10.0], [], [20.0, 30]), spikes([], [10.0], [20.5, 29]))
    assert (found.missed, found.extra, found.errors.tolist()) == (1, 1, [0.5, -1])


def test_a_spike_that_slips_just_past_the_end_is_not_missed():
    assert match(spikes(REGULAR), spikes(REGULAR[:-1] + 0.1), stop=300.05).missed == 0
    assert match(spikes(REGULAR), spikes(REGULAR[:-1] + 0.1), stop=305).missed == 1


def test_the_time_at_which_runs_part():
    moved = np.where(REGULAR > 145, REGULAR + 4, REGULAR + 0.1)
    assert parting_time([(spikes(REGULAR), spikes(moved))]) == 150
    assert np.isnan(parting_time([(spikes(REGULAR), spikes(np.delete(REGULAR, [3, 29])))]))
