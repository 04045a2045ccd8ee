# A ring holds a bump of activity after its cue, through saturating NMDA synapses (Compte et al. 2000).
network: ../networks/ring_memory.yaml
run: {duration: 1.5 s, dt: 0.1 ms}
record:
  traces:
    - {population: exc, variables: [nmda.current], reduce: mean, every: 1 ms}
