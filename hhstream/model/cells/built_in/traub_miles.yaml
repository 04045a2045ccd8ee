# The spiking currents of Traub and Miles (1991), as in benchmark 3 of Brette et al. (2007).
capacitance: 1 uF/cm2
parameters:
  vt: -63 mV    # shifts the firing threshold
define:
  u: "v - vt"
channels:
  na:
    conductance: 100 mS/cm2
    reversal: 50 mV
    gates:
      m:
        power: 3
        alpha: "1.28 / exprel((13 - u)/4)"
        beta: "1.4 / exprel((u - 40)/5)"
      h:
        alpha: "0.128 * exp((17 - u)/18)"
        beta: "4 / (1 + exp((40 - u)/5))"
  k:
    conductance: 30 mS/cm2
    reversal: -90 mV
    gates:
      n:
        power: 4
        alpha: "0.16 / exprel((15 - u)/5)"
        beta: "0.5 * exp((10 - u)/40)"
  leak:
    conductance: 0.05 mS/cm2
    reversal: -65 mV
