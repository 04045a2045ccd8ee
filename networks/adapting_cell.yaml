# Spike-frequency adaptation. The currents of Hodgkin and Huxley (1952) are joined by a calcium
# current, a calcium pool, and a potassium current that the calcium opens; those three are our own.
cells:
  adapting:
    channels:
      na:
        conductance: 120 mS/cm2
        reversal: 50 mV
        gates:
          m: {power: 3, alpha: "0.1*(v + 40) / (1 - exp(-(v + 40)/10))", beta: "4*exp(-(v + 65)/18)"}
          h: {alpha: "0.07*exp(-(v + 65)/20)", beta: "1 / (1 + exp(-(v + 35)/10))"}
      k:
        conductance: 36 mS/cm2
        reversal: -77 mV
        gates:
          n: {power: 4, alpha: "0.01*(v + 55) / (1 - exp(-(v + 55)/10))", beta: "0.125*exp(-(v + 65)/80)"}
      cal:
        conductance: 1 mS/cm2
        reversal: 120 mV
        gates:
          s: {power: 2, steady: "1 / (1 + exp(-(v + 20)/9))", tau: 0.5 ms}
      ahp:
        conductance: 1 mS/cm2
        reversal: -77 mV
        gates:
          q: {steady: "ca / (ca + 3)", tau: 5 ms}
      leak: {conductance: 0.3 mS/cm2, reversal: -54.4 mV}
    filters:
      ca: {tau: 80 ms, input: "-0.16 * cal.current"}
populations:
  cell: {size: 1, cell: adapting}
inputs:
  - {target: cell, current: 20 uA/cm2, start: 5 ms}
