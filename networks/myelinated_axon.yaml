# A fibre after Moore, Joyner, Brill, Waxman and Najar-Joa (1978), Biophys. J. 21:147: nodes with the kinetics of
# Hodgkin and Huxley at 18.5 degC, 2 mm apart, and myelin as a membrane with little capacitance and leak.
cells:
  fibre:
    extends: hodgkin_huxley
    parameters: {temperature: 18.5}
    resistivity: 100 ohm cm
    morphology:
      sections:
        node0: &node {length: 3.183 um, diameter: 10 um, region: nodes}
        myelin1: &myelin {parent: node0, length: 2000 um, diameter: 10 um, compartments: 9, region: myelin}
        node1: {<<: *node, parent: myelin1}
        myelin2: {<<: *myelin, parent: node1}
        node2: {<<: *node, parent: myelin2}
        myelin3: {<<: *myelin, parent: node2}
        node3: {<<: *node, parent: myelin3}
        myelin4: {<<: *myelin, parent: node3}
        node4: {<<: *node, parent: myelin4}
        myelin5: {<<: *myelin, parent: node4}
        node5: {<<: *node, parent: myelin5}
        myelin6: {<<: *myelin, parent: node5}
        node6: {<<: *node, parent: myelin6}
        myelin7: {<<: *myelin, parent: node6}
        node7: {<<: *node, parent: myelin7}
        myelin8: {<<: *myelin, parent: node7}
        node8: {<<: *node, parent: myelin8}
        myelin9: {<<: *myelin, parent: node8}
        node9: {<<: *node, parent: myelin9}
        myelin10: {<<: *myelin, parent: node9}
        node10: {<<: *node, parent: myelin10}
        myelin11: {<<: *myelin, parent: node10}
        node11: {<<: *node, parent: myelin11}
        myelin12: {<<: *myelin, parent: node11}
        node12: {<<: *node, parent: myelin12}
    regions:
      nodes: {na.conductance: 1200 mS/cm2, k.conductance: 360 mS/cm2, leak.conductance: 3 mS/cm2}
      myelin: {na.conductance: 0, k.conductance: 0, leak.conductance: 1.5 uS/cm2, leak.reversal: -65 mV, capacitance: 5 nF/cm2}
populations:
  axon: {size: 1, cell: fibre, spike: {at: node12}}
inputs:
  - {target: axon, at: node0, current: 5 nA, stop: 0.1 ms}
