"""Other tools' files: NMODL, NeuroML, SONATA, morphologies, recordings and arrays. Reading needs no simulation."""
