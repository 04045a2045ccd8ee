# Slow gain control, with time constants of 3.4 ms and 25 s in one loop (van Hateren 2008, Fig. 5).
network: ../networks/bleaching.yaml
run: {duration: 1 s, dt: 1 ms}
record:
  traces:
    - {population: cone, variables: [r, b]}
