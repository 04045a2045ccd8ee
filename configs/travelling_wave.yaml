# A wave travels over a sheet of cells; see it with `plot --panels sheet` (after Golomb and Amitai 1997).
network: ../networks/travelling_wave.yaml
run: {duration: 30 ms, dt: 0.05 ms}
record:
  traces:
    - {population: sheet, every: 1 ms}
