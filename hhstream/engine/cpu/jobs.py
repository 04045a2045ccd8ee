"""The arguments of each compiled routine, declared once for the host and for numba; see `calling`.

Array fields point at the tile's own first cell unless they say otherwise.
"""

from typing import NamedTuple

from hhstream.engine.cpu.calling import Bytes, Doubles, Float, Int, Int32s, Int64s, Job, Reals, Singles, Words

# Places in `control`, which all threads share. Each is on a cache line of its own.
ARRIVED, STOP_AT, ABORT, CROWDED, CONTROL_WORDS = 0, 8, 16, 24, 32
# What a segment does besides running its tasks for each step of the epoch.
THEN_WAIT, ONCE = 1, 2
# Places in an inbox: the addresses after its entries, of its last possible entry, of its first, and of its slot in
# the ring; and whether the ring holds arrivals for it. Each box has a cache line of its own.
END, LIMIT, START, RING_PART, USES_RING, BOX_WORDS = 0, 1, 2, 3, 4, 8
PARTIAL_SUMS = 16  # the length of a Total's `out`, whose first element ends up with the sum


class Drive(Job, routine="drive"):
    """One thread's share of a chunk."""

    tasks: Int64s  # pairs of a function and its job
    segments: Int64s  # for each: its first task, the task after its last, and its flags
    first_segment: Int
    segment_count: Int
    epoch: Int
    control: Int64s
    threads: Int
    leads: Int  # whether this is the first thread
    spins: Int  # how long to spin at a barrier before yielding the core
    yield_function: Int
    clock_function: Int  # clock_gettime, or 0 where there is none
    clock_id: Int
    time: Int64s  # room for its seconds and nanoseconds
    done: Int  # out: the steps taken


class SpikeLog(Job):
    """The spikes of a chunk. Those of step `offset` are the entries from ends[offset] to ends[offset + 1]."""

    ends: Int64s
    steps: Int64s
    fractions: Doubles
    cells: Int32s


class Detect(Job, routine="detect"):
    """Looks at the cells that a kernel flagged: times their spikes, and catches faults."""

    log: Int
    ends: Int64s  # the log's, which a step with no spike then reaches without the log itself
    full: Int  # with more entries than this, the log might not hold another epoch
    control: Int64s
    count: Int
    first_cell: Int
    attention: Int64s
    voltage: Reals  # null for cells that have none
    old_voltage: Reals
    first_slope: Reals  # null unless crossings are cubic
    last_slope: Reals
    bad_tau: Reals  # null unless a tau is checked
    threshold: Reals
    refractory: Doubles  # in steps
    threshold_stride: Int
    refractory_stride: Int
    last_spike: Doubles
    states: Int64s  # the addresses of the rows to check, gates first
    state_count: Int
    gate_count: Int
    watch_steps: Int
    watched: Int  # the cell whose gates are looked at. One that fires takes over from the step `rest_until` on
    watch_until: Int
    rest_until: Int
    gate_excess: Float  # out
    ringing: Int  # out
    fault: Int  # out: 1 + the index of a state that is not finite, or minus the code of a bad tau
    fault_step: Int
    fault_cell: Int


class Merge(Job, routine="merge"):
    """Copies some steps of several logs into one. It is run with the first offset, and the one after the last."""

    logs: Int64s
    log_count: Int
    out: Int


class Plasticity(Job, routine="plasticity"):
    """Gives each spike in a log its Tsodyks-Markram efficacy."""

    log: Int
    efficacies: Doubles
    state: Doubles  # of the population's first cell; see State.plasticity
    use: Float
    depression: Float  # in steps
    facilitation: Float
    inactivation: Float


class RowFormat(NamedTuple):
    """The form of a Deliver job."""

    target_bytes: int
    own_weights: bool
    own_delays: bool


class Route(Job):
    """The connections of one pathway whose targets one thread owns."""

    row_starts: Int64s  # for each source cell
    row_stops: Int64s
    targets: Bytes  # see PackedIndices
    weights: Singles  # null if all are `weight`
    delays: Singles  # in ms; null if all are `delay`
    weight: Float
    delay: Float  # in steps


class Deliver(Job, routine="deliver"):
    """Adds spikes to the part of a ring that one thread owns."""

    senders: Int64s  # for each: a SpikeLog's `ends`, that log, its efficacies (or 0), and a Route
    sender_count: Int
    steps_per_ms: Float
    slack: Float
    soonest: Int  # the fewest steps ahead that an arrival may land
    ring: Reals
    slots: Int
    receptors: Int


class Post(Deliver, routine="post"):
    """Appends spikes to the inboxes of one thread's tiles."""

    boxes: Int64s  # [slot, tile, BOX_WORDS]
    boxes_a_slot: Int
    box_places: Int32s  # for each group of receptors, the bytes from a slot's first box to its own


class Collect(Job, routine="collect"):
    """Adds up a tile's inbox in `out`, which the last kernel has left at zero."""

    box: Int64s  # that of the first slot
    boxes_a_slot: Int
    slots: Int
    first: Int  # the tile's first receptor
    count: Int
    out: Reals


class EmptyBoxes(Job, routine="empty_boxes"):
    """Moves what waits in a synapse type's inboxes to its ring."""

    boxes: Int64s
    count: Int
    ring: Reals  # which gives the routine its precision


class Order(Job, routine="order"):
    """Sorts spikes by time. In place of a step and an offset, it is run with the first step and the number of steps."""

    steps: Int64s
    fractions: Doubles
    cells: Int32s
    count: Int
    dt: Float
    step_starts: Int32s  # zeros, one more than there are steps
    places: Int32s  # `count` zeros
    buckets: Int32s  # room for `count`
    times: Doubles  # out
    ordered_cells: Int64s  # out
    done: Int  # out: whether it finished


class Feeding(Job):
    """One input of one population, for the present chunk."""

    level: Doubles
    terms: Int64s  # for each: first cell, width, rows, first, weights, and the weights in a step
    term_count: Int


class Mix(Job, routine="mix"):
    """Fills a tile's input row."""

    feeding: Int
    first_cell: Int
    count: Int
    out: Reals


class _Random(Job):
    key: Int
    first_cell: Int  # in the whole population
    count: Int
    per_step: Float
    start: Int
    stop: Int
    index_mask: Int  # 0 if the tables hold one group that serves all cells, else all ones


class AddNoise(_Random, routine="noise"):
    process: Singles  # the state, with unit variance
    mean: Reals
    sd: Reals
    leak: Singles
    kick: Singles
    out: Reals
    slope_out: Reals  # may be null


class AddPoisson(_Random, routine="poisson"):
    weight: Reals
    odds: Words
    odds_stride: Int
    usual_rows: Int  # how many rows of odds most groups of cells need
    ring: Reals
    slots: Int
    receptors: Int


class Sample(Job, routine="sample"):
    """Copies some cells of a row into a frame. Its form is the frame's precision."""

    row: Reals
    cells: Int32s  # null if they are the first `count`
    count: Int
    out: Int  # an address in the first frame
    frame_width: Int
    stride: Int


class Publish(Job, routine="publish"):
    """Copies what a tile's cells send into the array that all cells read."""

    row: Reals
    out: Doubles
    count: Int


class Total(Job, routine="total"):
    values: Doubles
    count: Int
    out: Doubles


class Couple(Job, routine="couple"):
    """Sums what a tile's cells receive. With `next_values`, takes one sweep of the gap solve instead."""

    values: Doubles  # of all cells
    own: Int  # where the tile's first cell is in `values`
    count: Int
    starts: Int64s
    sources: Int32s
    weights: Doubles
    own_share: Float  # 1 where a cell receives differences from its own value, else 0
    pools: Int64s  # for each: the address of its total, of its weights, and how often to subtract the own value
    pool_count: Int
    out: Reals
    next_values: Doubles
    sweep_weight: Float
    voltage: Reals
    free: Reals
    gain: Reals
    total: Doubles
