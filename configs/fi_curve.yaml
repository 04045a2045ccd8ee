# The firing rate of the classic cell against its current (Hodgkin and Huxley 1952).
network: ../networks/fi_curve.yaml
run: {duration: 1 s}
