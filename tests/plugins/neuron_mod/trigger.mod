: Releases transmitter when the voltage that it points at is high, and then rests.
NEURON { POINT_PROCESS Trigger POINTER source NONSPECIFIC_CURRENT i RANGE strength, level, transmitter, began }
PARAMETER { strength (uS) level = -10 (mV) }
ASSIGNED { v (mV) i (nA) source (mV) transmitter (mM) began (ms) }
STATE { bound }
INITIAL { transmitter = 0  began = -100 }
BREAKPOINT {
    SOLVE bind METHOD cnexp
    i = strength*bound*bound*v
}
DERIVATIVE bind {
    if (t - began > 5 && source > level) {
        transmitter = 1
        began = t
    } else if (t - began > 0.6) {
        transmitter = 0
    }
    bound' = 2*transmitter*(1 - bound) - bound/4
}
