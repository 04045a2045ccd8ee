# The hERG channel of Beattie et al. (2018), J. Physiol. 596:1813, under their sine-wave protocol.
# The ranges are those of Clerx et al. (2019), Biophys. J. 117:2420.
parameters: {p1: 0.01, p2: 0.01, p3: 0.01, p4: 0.01, p5: 0.01, p6: 0.01, p7: 0.01, p8: 0.01, p9: 0.2 uS}
network:
  cells:
    herg:
      capacitance: 20 pF
      channels:
        kr:
          conductance: p9
          reversal: -88.357 mV
          gates:
            a: {alpha: "p1 * exp(p2*v)", beta: "p3 * exp(-p4*v)"}
            r: {alpha: "p7 * exp(-p8*v)", beta: "p5 * exp(p6*v)"}
  populations:
    cell: {size: 1, cell: herg}
fit:
  recordings:
    - file: herg.csv
      skip: [[250.1, 255.1], [300.1, 305.1], [500.1, 505.1], [1500.1, 1505.1], [2000.1, 2005.1], [3000.1, 3005.1],
             [6500.1, 6505.1], [7000.1, 7005.1]]
  parameters:
    p1: {low: 1e-7, high: 1e3, log: true}
    p2: {low: 1e-7, high: 0.4}
    p3: {low: 1e-7, high: 1e3, log: true}
    p4: {low: 1e-7, high: 0.4}
    p5: {low: 1e-7, high: 1e3, log: true}
    p6: {low: 1e-7, high: 0.4}
    p7: {low: 1e-7, high: 1e3, log: true}
    p8: {low: 1e-7, high: 0.4}
    p9: {low: 0.0612 uS, high: 0.612 uS}
