: Remembers the highest voltage, and when it was reached.
NEURON { SUFFIX summit RANGE highest, moment }
ASSIGNED { v (mV) highest (mV) moment (ms) }
INITIAL { highest = v  moment = 0 }
BREAKPOINT { if (v > highest) { highest = v  moment = t } }
