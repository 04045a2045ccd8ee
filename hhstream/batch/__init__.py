"""Many copies of one network, each with its own values, run side by side.

A copy is a *member*. The members are laid end to end in one larger network, the *stack*, which the engine steps like
any other: cell c of member m is cell m × size + c there. The files follow the way from the values to the results:

    members         the table of the members' values
    variation       where in the config those values land, and what may not vary
    streams         each member's numbers and draws, wherever the builder reads a value
    building        the stacked network. Its parts are in layout, points, forests, inputs, signals and connections
    stepping        the engine's loop, which can start afresh. With kernels and refining, it gives each member its own
                    noise, faults and substeps
    stack           one stack, run again and again; recording says what it keeps
    running         sharing out the members among stacks and processes
    batch, result   what users see
    sweeps          serves `hhstream fit`
    files           serves `hhstream sweep`; checkpoints cuts out the state that each file is resumed from
"""
