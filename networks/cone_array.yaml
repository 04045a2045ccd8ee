# 256 by 256 cones, in rows: the cone of van Hateren (2005), as used in van Hateren (2008).
# The movie is a disc of 1000 td that crosses a background of 100 td; moving_disc.py wrote it.
cells:
  cone:
    parameters: {light: 100}
    define:
      beta: "2.8e-3 + 1.63e-4 * pde"
    filters:
      rhodopsin: {tau: 3.4, input: light}
      pde: {tau: 8.7, input: rhodopsin}
      cgmp: {tau: "1/beta", input: "(1/beta) / (1 + (0.0908*calcium)**4)"}
      calcium: {tau: 2.89, input: cgmp}
      voltage: {tau: 4, input: "cgmp / shunt", guess: 20}    # mV above the level in saturating light
      shunt: {tau: 90, input: "0.0709 * voltage**0.678", guess: 0.5}
populations:
  cones: {size: 65536, cell: cone}
inputs:
  - {target: cones, parameter: light, value: {samples: moving_disc.h5, every: 10 ms}}
