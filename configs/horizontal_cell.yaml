# Ten filters in three feedback loops answer a 40 ms flash (van Hateren 2008, Fig. 8).
network: ../networks/horizontal_cell.yaml
run: {duration: 250 ms, dt: 0.5 ms}
record:
  traces:
    - {population: retina, variables: [horizontal, calcium]}
