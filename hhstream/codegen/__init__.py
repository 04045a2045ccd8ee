"""From a step as expressions to neutral statements, source code and cached machine code."""
