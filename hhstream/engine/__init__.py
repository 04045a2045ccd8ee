"""The simulation loop, and the back ends that take its steps."""
