# The standard benchmark: 4000 cells in self-sustained, irregular activity (Brette et al. 2007).
network: ../networks/cobahh.yaml
run:
  duration: 1 s
  dt: 0.1 ms
  seed: 1
record:
  spikes: all
  traces:
    - {population: exc, variables: [v], cells: "0:3"}
    - {population: inh, variables: [v], cells: "0:2"}
