# A cell of your own, whose firing slows as calcium builds up (after Hodgkin and Huxley 1952).
network: ../networks/adapting_cell.yaml
run: {duration: 300 ms}
record:
  traces:
    - {population: cell, variables: [v, ca, ahp.current], every: 0.1 ms}
