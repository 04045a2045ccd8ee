# A pulse spreads through a sheet of cells that excite their neighbours, at a speed that the synapses set. The mechanism
# is that of Golomb and Amitai (1997), J. Neurophysiol. 78:1199; the cells and the numbers are our own.
parameters: {reach: 40 um, conduction: 0.2 m/s}
populations:
  sheet: {size: 6400, cell: hodgkin_huxley, positions: {sheet: 1600 um}}
synapses:
  ampa: {kind: exponential, tau: 1 ms, reversal: 0 mV}
projections:
  - source: sheet
    target: sheet
    synapse: ampa
    connect: {probability: "exp(-distance**2 / (2 * reach**2))"}
    weight: 0.06 mS/cm2
    delay: "0.5 ms + distance / conduction"
inputs:
  - {target: sheet, current: "20 * ((x - 800)**2 + (y - 800)**2 < 70**2)", stop: 1 ms}
