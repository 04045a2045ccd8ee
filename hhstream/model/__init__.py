"""Cells and synapses as diagrams of low-pass filters, and the methods that step them."""
