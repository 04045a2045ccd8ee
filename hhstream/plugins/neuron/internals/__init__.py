"""What NEURON knows but has no way to tell: its recordings, plays, spike detectors, queue and hoc procedures.

These are read from its C++ objects, whose layout is fixed within a release series. `library.unknown_layout` says
whether the running NEURON is one that we know, and nothing else here may be used if it is not.
"""
