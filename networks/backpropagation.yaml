# A spike starts in the axon, and fades as it travels back into the dendrites, as Stuart and Sakmann (1994),
# Nature 367:69, saw in pyramidal cells. The cell is our own sketch, with the channels of Hodgkin and Huxley.
cells:
  pyramid:
    extends: hodgkin_huxley
    resistivity: 100 ohm cm
    morphology:
      d_lambda: 0.05
      sections:
        soma: {length: 20 um, diameter: 20 um}
        axon: {parent: soma(0), length: 300 um, diameter: 1 um}
        trunk: {parent: soma, length: 500 um, diameter: [3 um, 1.5 um], region: apical}
        left: {parent: trunk, length: 200 um, diameter: 1 um, region: apical}
        right: {parent: trunk, length: 250 um, diameter: 1 um, region: apical}
    regions:
      axon: {na.conductance: 300 mS/cm2}
      apical: {na.conductance: "60 * exp(-distance/200)", k.conductance: 12 mS/cm2, leak.reversal: -62 mV}
populations:
  cell: {size: 1, cell: pyramid}
inputs:
  - {target: cell, at: soma, current: 0.4 nA, start: 1 ms, stop: 4 ms}
