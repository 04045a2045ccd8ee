"""NeuroML 2 models and LEMS simulations as our configs. What cannot be carried over is refused, never dropped."""
