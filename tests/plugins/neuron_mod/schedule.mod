: An artificial cell whose C code works out when it fires: at ever longer intervals.
NEURON { ARTIFICIAL_CELL Schedule RANGE first, sent }
PARAMETER { first = 1.3 (ms) }
ASSIGNED { sent pause (ms) }
INITIAL { sent = 0  net_send(first, 1) }
NET_RECEIVE(weight) {
    net_event(t)
    VERBATIM
    sent += 1;
    pause = 1.7 + sent;
    ENDVERBATIM
    net_send(pause, 1)
}
