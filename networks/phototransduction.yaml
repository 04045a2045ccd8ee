# Divisive calcium feedback in a cone's outer segment. `beta` grows linearly with the light.
# Source: van Hateren (2008), Eqs. 36-37 and Fig. 4.
cells:
  outer_segment:
    parameters: {beta: 0.025 /ms, tau_c: 3 ms}
    filters:
      x: {tau: "1/beta", input: "(1/beta) / (1 + c**4)"}
      c: {tau: tau_c, input: x}
populations:
  cone: {size: 1, cell: outer_segment}
inputs:
  - {target: cone, parameter: beta, value: {expression: "0.025 * (1 + 0.9*sin(2*pi*0.01*t))"}}
