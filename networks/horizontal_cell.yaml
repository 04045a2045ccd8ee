# The macaque cone and horizontal cell of van Hateren (2005), as used in Fig. 8 of van Hateren (2008).
# Light is in trolands. The model's overall delay of 2.82 ms is left out.
cells:
  outer_retina:
    parameters: {light: 100}
    define:
      beta: "2.8e-3 + 1.63e-4 * pde"
      adaptation: "(slow_segment / 19.7)**0.733"
    filters:
      rhodopsin: {tau: 3.4, input: light}
      pde: {tau: 8.7, input: rhodopsin}
      cgmp: {tau: "1/beta", input: "(1/beta) / (1 + (0.0908*calcium)**4)"}
      calcium: {tau: 2.89, input: cgmp}
      segment: {tau: 4, input: "cgmp / shunt", guess: 20}
      shunt: {tau: 90, input: "0.0709 * segment**0.678", guess: 0.5}
      slow_segment: {tau: 250, input: segment, guess: 20}
      release: {tau: 4, input: "125/adaptation / (1 + exp(-(segment - horizontal + 10)/3))"}
      bipolar: {tau: "4*adaptation", input: release}
      horizontal: {tau: "20*adaptation", input: bipolar}
populations:
  retina: {size: 1, cell: outer_retina}
inputs:
  - {target: retina, parameter: light, value: 300, start: 20 ms, stop: 60 ms}
