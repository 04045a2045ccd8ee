# Three conductances of the classic cell. The search starts far from the true 120, 36 and 0.3 mS/cm2.
parameters: {gna: 50 mS/cm2, gk: 80 mS/cm2, gleak: 1 mS/cm2}
network:
  populations:
    axon:
      size: 1
      cell: hodgkin_huxley
      parameters: {na.conductance: gna, k.conductance: gk, leak.conductance: gleak}
fit:
  recordings: [classic.csv]
  match: trace
  parameters:
    gna: {low: 30 mS/cm2, high: 400 mS/cm2, log: true}
    gk: {low: 10 mS/cm2, high: 120 mS/cm2, log: true}
    gleak: {low: 0.05 mS/cm2, high: 2 mS/cm2, log: true}
