"""A network as a program for any back end: its compiled plan, its state, and the tasks of a step in their order."""
