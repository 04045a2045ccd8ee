"""What drives cells from outside: signals, clamps and random inputs."""
