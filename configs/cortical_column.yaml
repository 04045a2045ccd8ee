# The field potential of a small column of unlike pyramidal cells reverses with the layer that gets the input.
network: ../networks/cortical_column.yaml
run: {duration: 100 ms}
record:
  traces:
    - population: pyramids
      every: 0.2 ms
      electrodes:    # a probe down the column's middle, from the tufts to the basal dendrites
        - [100, 600, 100]
        - [100, 400, 100]
        - [100, 200, 100]
        - [100, -20, 100]
