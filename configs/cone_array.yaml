# 256 by 256 cones watch a movie (the cone of van Hateren 2005).
network: ../networks/cone_array.yaml
run: {duration: 200 ms, dt: 1 ms}
record:
  traces:
    - {population: cones, variables: [voltage], every: 10 ms}
