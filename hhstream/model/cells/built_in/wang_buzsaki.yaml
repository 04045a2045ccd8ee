# The fast-spiking hippocampal interneuron of Wang and Buzsáki (1996).
capacitance: 1 uF/cm2
parameters:
  phi: 5    # a factor on the rates of h and n
channels:
  na:
    conductance: 35 mS/cm2
    reversal: 55 mV
    gates:
      m:
        power: 3
        instant: true
        alpha: "1 / exprel(-(v + 35)/10)"
        beta: "4 * exp(-(v + 60)/18)"
      h:
        alpha: "phi * 0.07 * exp(-(v + 58)/20)"
        beta: "phi / (1 + exp(-(v + 28)/10))"
  k:
    conductance: 9 mS/cm2
    reversal: -90 mV
    gates:
      n:
        power: 4
        alpha: "phi * 0.1 / exprel(-(v + 34)/10)"
        beta: "phi * 0.125 * exp(-(v + 44)/80)"
  leak:
    conductance: 0.1 mS/cm2
    reversal: -65 mV
