# One classic cell fires six spikes, then falls silent as its drive fades (van Hateren 2008, Fig. 6).
network: ../networks/hodgkin_huxley.yaml
run: {duration: 200 ms, dt: 0.03125 ms}
record:
  traces:
    - {population: axon, variables: [v, na.m, na.h, k.n]}
