# Synapses compete under STDP, until each is strong or weak and the cell fires slowly (Song et al. 2000).
network: ../networks/competitive_stdp.yaml
run: {duration: 600 s, dt: 0.25 ms}
record:
  spikes: [neuron]
  traces:
    - {population: neuron, variables: [excitation.weight], every: 2 s}
