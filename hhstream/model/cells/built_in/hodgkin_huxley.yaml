# The squid giant axon of Hodgkin and Huxley (1952), with rest shifted to -65 mV.
capacitance: 1 uF/cm2
parameters:
  temperature: 6.3 degC
define:
  phi: "3**((temperature - 6.3)/10)"    # a Q10 of 3
channels:
  na:
    conductance: 120 mS/cm2
    reversal: 50 mV
    gates:
      m:
        power: 3
        alpha: "phi / exprel(-(v + 40)/10)"
        beta: "phi * 4 * exp(-(v + 65)/18)"
      h:
        alpha: "phi * 0.07 * exp(-(v + 65)/20)"
        beta: "phi / (1 + exp(-(v + 35)/10))"
  k:
    conductance: 36 mS/cm2
    reversal: -77 mV
    gates:
      n:
        power: 4
        alpha: "phi * 0.1 / exprel(-(v + 55)/10)"
        beta: "phi * 0.125 * exp(-(v + 65)/80)"
  leak:
    conductance: 0.3 mS/cm2
    reversal: -54.4 mV
