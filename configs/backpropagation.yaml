# A spike travels back into a dendrite; see it with `plot --panels cell,path` (after Stuart and Sakmann 1994).
network: ../networks/backpropagation.yaml
run: {duration: 10 ms}
record:
  traces:
    - {population: cell, at: all}
