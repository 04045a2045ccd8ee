# The pyloric circuit of Prinz, Bucher and Marder (2004), Nat. Neurosci. 7:1345, with the currents of Prinz, Billimoria
# and Marder (2003), J. Neurophysiol. 90:3998. The synaptic strengths are our choice from the paper's grid.
functions:
  sigmoid(half, slope): "1 / (1 + exp((v + half)/slope))"
cells:
  stomatogastric:
    define:
      e_ca: "12.2 * log(3000 / ca)"
    channels:
      na:
        conductance: 100 mS/cm2
        reversal: 50 mV
        gates:
          m: {power: 3, steady: "sigmoid(25.5, -5.29)", tau: "2.64 - 2.52*sigmoid(120, -25)"}
          h: {steady: "sigmoid(48.9, 5.18)", tau: "1.34*sigmoid(62.9, -10) * (1.5 + sigmoid(34.9, 3.6))"}
      cat:
        conductance: 2.5 mS/cm2
        reversal: e_ca
        gates:
          m: {power: 3, steady: "sigmoid(27.1, -7.2)", tau: "43.4 - 42.6*sigmoid(68.1, -20.5)"}
          h: {steady: "sigmoid(32.1, 5.5)", tau: "210 - 179.6*sigmoid(55, -16.9)"}
      cas:
        conductance: 6 mS/cm2
        reversal: e_ca
        gates:
          m: {power: 3, steady: "sigmoid(33, -8.1)", tau: "2.8 + 14 / (exp((v + 27)/10) + exp(-(v + 70)/13))"}
          h: {steady: "sigmoid(60, 6.2)", tau: "120 + 300 / (exp((v + 55)/9) + exp(-(v + 65)/16))"}
      a:
        conductance: 50 mS/cm2
        reversal: -80 mV
        gates:
          m: {power: 3, steady: "sigmoid(27.2, -8.7)", tau: "23.2 - 20.8*sigmoid(32.9, -15.2)"}
          h: {steady: "sigmoid(56.9, 4.9)", tau: "77.2 - 58.4*sigmoid(38.9, -26.5)"}
      kca:
        conductance: 5 mS/cm2
        reversal: -80 mV
        gates:
          m: {power: 4, steady: "ca / (ca + 3) * sigmoid(28.3, -12.6)", tau: "180.6 - 150.2*sigmoid(46, -22.7)"}
      kd:
        conductance: 100 mS/cm2
        reversal: -80 mV
        gates:
          m: {power: 4, steady: "sigmoid(12.3, -11.8)", tau: "14.4 - 12.8*sigmoid(28.3, -19.2)"}
      h:
        conductance: 0.01 mS/cm2
        reversal: -20 mV
        gates:
          m: {steady: "sigmoid(75, 5.5)", tau: "2 / (exp(-(v + 169.7)/11.6) + exp((v - 26.7)/14.3))"}
      leak: {conductance: 0, reversal: -50 mV}
    states:
      # In uM: 14.96 for each nA, on 0.628e-3 cm2.
      ca: {derivative: "(0.05 - 9.395*(cat.current + cas.current) - ca) / 200", initial: 0.05}
populations:
  ab_pd: {size: 1, cell: stomatogastric, area: 62800 um2, initial: {v: -50 mV}}
  lp:
    size: 1
    cell: stomatogastric
    area: 62800 um2
    initial: {v: -50 mV}
    parameters:
      {cat.conductance: 0, cas.conductance: 4, a.conductance: 20, kca.conductance: 0, kd.conductance: 25,
       h.conductance: 0.05, leak.conductance: 0.03}
  py:
    size: 1
    cell: stomatogastric
    area: 62800 um2
    initial: {v: -50 mV}
    parameters: {cas.conductance: 2, kca.conductance: 0, kd.conductance: 125, h.conductance: 0.05, leak.conductance: 0.01}
synapses:
  glutamate: {kind: graded, opening: "exp((v + 35)/5) / 40", closing: 1/40, reversal: -70 mV}
  acetylcholine: {kind: graded, opening: "exp((v + 35)/5) / 100", closing: 1/100, reversal: -80 mV}
projections:
  - {source: ab_pd, target: lp, synapse: glutamate, connect: one_to_one, weight: 30 nS}
  - {source: ab_pd, target: lp, synapse: acetylcholine, connect: one_to_one, weight: 30 nS}
  - {source: ab_pd, target: py, synapse: glutamate, connect: one_to_one, weight: 10 nS}
  - {source: ab_pd, target: py, synapse: acetylcholine, connect: one_to_one, weight: 10 nS}
  - {source: lp, target: ab_pd, synapse: glutamate, connect: one_to_one, weight: 30 nS}
  - {source: lp, target: py, synapse: glutamate, connect: one_to_one, weight: 1 nS}
  - {source: py, target: lp, synapse: glutamate, connect: one_to_one, weight: 30 nS}
