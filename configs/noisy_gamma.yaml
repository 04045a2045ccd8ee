# Excitatory and inhibitory cells make a gamma rhythm out of noise (after Börgers and Kopell 2003).
network: ../networks/noisy_gamma.yaml
run: {duration: 500 ms}
record:
  traces:
    - {population: exc, cells: "0:20", every: 0.1 ms}
    - {population: inh, cells: "0:20", every: 0.1 ms}
