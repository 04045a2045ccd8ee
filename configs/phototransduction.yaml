# A cone's feedback loop compresses a deep 10 Hz flicker (van Hateren 2008, Fig. 4).
network: ../networks/phototransduction.yaml
run: {duration: 300 ms, dt: 1 ms}
record:
  traces:
    - {population: cone, variables: [x, beta]}
