# One squid axon under a tapered, modulated current. Source: van Hateren (2008), "Fast recursive
# filters for simulating nonlinear dynamic systems", Eqs. 46-49 and Fig. 6.
populations:
  axon: {size: 1, cell: hodgkin_huxley, spike: {threshold: -15 mV}}
inputs:
  - target: axon
    current: {expression: "12 * sin(0.5*pi*t/10)**2", unit: uA/cm2}
    stop: 10 ms
  - target: axon
    current: {expression: "12 * (1 - 0.5*sin(0.5*pi*0.01*(t - 10))**2)", unit: uA/cm2}
    start: 10 ms
