"""Fitting a model's parameters to recordings or to targets. The files follow a fit from its config to its figure:

description, space      the config, and the fitted parameters as a unit cube
replay                  one cell under a recording's commands, as a batch of candidates × sweeps
objective               what the next three have in common
traces, features, targets      the three ways to score candidates
problem                 all objectives of a fit as one loss, shared out among MPI ranks
journal, search         CMA-ES with restarts, least squares, the budget, and resuming
scrutiny                what the best fit is worth: held-out sweeps, loose parameters, a smaller step
outcome, figure, fitting       what users get, and `hhstream.fit`
"""
