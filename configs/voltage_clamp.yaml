# A voltage-clamp family: an early sodium current that reverses at 50 mV, then potassium (Hodgkin and Huxley 1952).
network: ../networks/voltage_clamp.yaml
run: {duration: 12 ms}
record:
  spikes: none
  traces:
    - {population: axons, variables: [v, clamp.current, na.current, k.current]}
