# Photopigment bleaching: r is the excited share of the pigment and b the bleached share.
# Source: van Hateren (2008), Eqs. 40-41 and Fig. 5.
cells:
  pigment:
    parameters: {light: 1.0e-5, tau_r: 3.4 ms, tau_recovery: 25 s}
    define:
      tau_b: "tau_recovery * (b + 0.2) / 0.2"
    filters:
      r: {tau: tau_r, input: "light * (1 - b - r)"}
      b: {tau: tau_b, input: "tau_b / tau_r * r"}
populations:
  cone: {size: 1, cell: pigment}
inputs:
  - {target: cone, parameter: light, value: {expression: "1e-5 + (1e-3 - 1e-5)*t"}, stop: 1 ms}
  - {target: cone, parameter: light, value: {expression: "1e-3 * (1 + 0.9*sin(2*pi*0.01*t))"}, start: 1 ms}
