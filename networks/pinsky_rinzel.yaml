# The CA3 pyramidal cell of Pinsky and Rinzel (1994), J. Comput. Neurosci. 1:39, with its rest moved from 0 to -60 mV.
# The paper's coupling and current are for the area of the whole cell.
parameters: {area: 2000 um2, coupling: 2.1 mS/cm2, current: 0.75 uA/cm2}
cells:
  ca3:
    capacitance: 3 uF/cm2
    morphology:
      compartments:
        soma: {area: area / 2}
        dendrite: {area: area / 2, parent: soma, coupling: coupling * area}
    regions:
      soma: {ca.conductance: 0, ahp.conductance: 0, kc.conductance: 0}
      dendrite: {na.conductance: 0, kdr.conductance: 0}
    define:
      c_rate: "2 * exp(-(v + 53.5)/27)"
      c_opening: "where(v <= -10, exp((v + 50)/11 - (v + 53.5)/27) / 18.975, c_rate)"
    channels:
      na:
        conductance: 30 mS/cm2
        reversal: 60 mV
        gates:
          m: {power: 2, alpha: "1.28 / exprel(-(v + 46.9)/4)", beta: "1.4 / exprel((v + 19.9)/5)", instant: true}
          h: {alpha: "0.128 * exp(-(v + 43)/18)", beta: "4 / (1 + exp(-(v + 20)/5))"}
      kdr:
        conductance: 15 mS/cm2
        reversal: -75 mV
        gates:
          n: {alpha: "0.08 / exprel(-(v + 24.9)/5)", beta: "0.25 * exp(-(v + 40)/40)"}
      ca:
        conductance: 10 mS/cm2
        reversal: 80 mV
        gates:
          s: {power: 2, alpha: "1.6 / (1 + exp(-0.072 * (v - 5)))", beta: "0.1 / exprel((v + 8.9)/5)"}
      ahp:
        conductance: 0.8 mS/cm2
        reversal: -75 mV
        gates:
          q: {alpha: "min(2e-5 * calcium, 0.01)", beta: 0.001}
      kc:
        conductance: 15 mS/cm2
        reversal: -75 mV
        gates:
          c: {steady: "c_opening / c_rate", tau: "1 / c_rate"}
          chi: {steady: "min(calcium / 250, 1)", instant: true}
      leak: {conductance: 0.1 mS/cm2, reversal: -60 mV}
    states:
      calcium: {derivative: "-0.13 * ca.current - 0.075 * calcium"}
populations:
  cell: {size: 1, cell: ca3, initial: {v: -64.6 mV}}
inputs:
  - {target: cell, at: soma, current: current * area}
