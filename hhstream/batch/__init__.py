"""Many copies of one network, each with its own values, run side by side.

A copy is a *member*. The members are laid end to end in one larger network, the *stack*, which the engine steps like
any other: cell c of member m is cell m × size + c there. The files follow the way from the values to the results:

    members      the table of the members' values
    variation    where in the config those values land, and what may not vary
    streams      each member's numbers and draws, wherever the builder reads a value
    inputs, connections, building      the stacked network, and how to give it new values
    kernels, refining, stepping        noise, faults and substeps for each member alone, and starting afresh
    recording, stack                   one run of a stack
    result, batch, sweeps              what callers use
"""
