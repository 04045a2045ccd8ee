# A point cell with the currents of Pospischil et al. (2008), Biol. Cybern. 99:427, and an h current.
parameters: {cm: 150 pF, gleak: 5 nS, eleak: -70 mV, gna: 5 uS, gk: 500 nS, ek: -80 mV, vt: -55 mV, pace: 1,
             gm: 20 nS, tau_m: 500 ms, half_m: -35 mV, gh: 5 nS}
network:
  cells:
    cortical:
      capacitance: cm
      define: {u: "v - vt"}
      channels:
        leak: {conductance: gleak, reversal: eleak}
        na:
          conductance: gna
          reversal: 60 mV
          gates:
            m: {power: 3, alpha: "1.28 / exprel((13 - u)/4)", beta: "1.4 / exprel((u - 40)/5)"}
            h: {alpha: "pace * 0.128 * exp((17 - u)/18)", beta: "pace * 4 / (1 + exp((40 - u)/5))"}
        k:
          conductance: gk
          reversal: ek
          gates:
            n: {power: 4, alpha: "pace * 0.16 / exprel((15 - u)/5)", beta: "pace * 0.5 * exp((10 - u)/40)"}
        km:
          conductance: gm
          reversal: ek
          gates:
            p: {steady: "1 / (1 + exp((half_m - v)/10))", tau: "tau_m / (3.3*exp((v - half_m)/20) + exp((half_m - v)/20))"}
        h:
          conductance: gh
          reversal: -35 mV
          gates:
            q: {steady: "1 / (1 + exp((v + 75)/6))", tau: 100 ms}
  populations:
    cell: {size: 1, cell: cortical}
fit:
  recordings:
    - {file: 171116sh_0018.abf, sweeps: [0, 2, 5, 8, 12, 16], to: 800 ms}
  parameters:
    cm: {low: 50 pF, high: 500 pF, log: true}
    gleak: {low: 1 nS, high: 20 nS, log: true}
    eleak: {low: -85 mV, high: -55 mV}
    gna: {low: 0.5 uS, high: 40 uS, log: true}
    gk: {low: 50 nS, high: 10 uS, log: true}
    ek: {low: -100 mV, high: -50 mV}
    vt: {low: -70 mV, high: -40 mV}
    pace: {low: 0.1, high: 2, log: true}
    gm: {low: 1 nS, high: 300 nS, log: true}
    tau_m: {low: 100 ms, high: 5000 ms, log: true}
    half_m: {low: -50 mV, high: -10 mV}
    gh: {low: 0.5 nS, high: 50 nS, log: true}
