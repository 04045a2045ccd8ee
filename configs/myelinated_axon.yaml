# A spike leaps from node to node along a myelinated axon (Moore et al. 1978).
network: ../networks/myelinated_axon.yaml
run: {duration: 2 ms, dt: 0.0025 ms}
record:
  traces:
    - {population: axon, at: nodes}
