"""The simulation loop, with checkpoints, MPI and changes to a running network."""
