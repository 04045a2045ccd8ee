"""Features of a voltage trace, under the names and definitions of eFEL, the Electrophys Feature Extraction Library.

`scanning.py` is the compiled pass over the samples, `catalogue.py` lists the features and derives them from what that
pass finds, and `table.py` is `hhstream.features`.
"""
