"""Recordings of real cells: ABF, NWB, Igor and CSV.

Each format's module returns sweeps as the file has them (`stored.py`). `reading.py` then does what all formats share:
it converts the units, supplies a missing command, and checks that the numbers can be a cell's.
"""
