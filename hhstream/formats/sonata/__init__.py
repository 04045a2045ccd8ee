"""SONATA circuits (Dai et al. 2020), read by the specification and, where that is silent, as BMTK's BioNet does.

`circuits.read_circuit` gives a config in our own keys. That names the files of nodes, edges and spikes, which
`nodes`, `edges` and `spikes` read when the network is built.
"""
