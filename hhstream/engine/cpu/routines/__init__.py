"""The hand-written numba routines. A module here is imported only when its code is not in the cache.

A job's module has `define(real, *form)`, which returns `routine(job, step, offset)` for one precision. `step`
counts from the start of the run, and `offset` from the start of the chunk. `arrivals`, `machine` and `ticks`
hold what several share.
"""
