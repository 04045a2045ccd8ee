"""The CPU back end: compiled routines that threads run from lists of tasks."""
