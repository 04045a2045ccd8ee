# 100 interneurons with graded synapses synchronise near 40 Hz (Wang and Buzsáki 1996).
network: ../networks/wang_buzsaki.yaml
run: {duration: 500 ms}
record:
  traces:
    - {population: basket, cells: "0:10", every: 0.1 ms}
