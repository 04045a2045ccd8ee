"""From a mod file to its equations, by running its blocks on symbols as NEURON would run them on numbers."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

from hhstream.errors import InputError
from hhstream.formats.nmodl import randomness
from hhstream.formats.nmodl.assumptions import ValuesNeededError
from hhstream.formats.nmodl.declarations import ModFile
from hhstream.formats.nmodl.function_tables import FunctionTable
from hhstream.formats.nmodl.initial import run_initial
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.receiving import declare_what_spikes_change, receive
from hhstream.formats.nmodl.refusals import UntranslatableError, require_known
from hhstream.formats.nmodl.stepping import Stepper
from hhstream.formats.nmodl.storing import Outcome, stored
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.symbolic.expression import ONE, names_in, walk


def _equations(file: ModFile) -> Mechanism:
    mechanism = file.mechanism
    receivers = file.program.all("NetReceiveBlock")
    for block in receivers:
        declare_what_spikes_change(file, block)
    run_initial(file)
    if mechanism.pointer:
        Stepper(file).watch()
    else:
        Stepper(file).follow()
    for block in receivers:
        receive(file, block)

    require_known(mechanism.equations)
    if mechanism.is_random:
        if mechanism.is_synapse:
            raise UntranslatableError("random numbers in a synapse are not supported", "NET_RECEIVE")
        randomness.require_linear(mechanism.equations)
    if any(CLOCK in names_in(formula, "state") for formula in mechanism.equations):
        mechanism.rates[CLOCK] = ONE
    mechanism.uniform &= set(mechanism.parameters)
    mechanism.needs_one_instance = sorted(file.memory.read_from_others)
    in_use = set(walk([*mechanism.equations, *mechanism.variables.values()]))
    mechanism.names = {formula: key for formula, key in file.memory.names.items() if formula in in_use}
    return mechanism


def _attempt(source: Source, tables: tuple[FunctionTable, ...], assumed: Mapping[str, float]) -> Outcome:
    try:
        return _equations(ModFile(source, tables, assumed))
    except ValuesNeededError as needed:
        return needed.defaults
    except UntranslatableError as problem:
        return str(source.error(problem))
    except ArithmeticError:
        return f"{source.file}: a formula divides by 0 or by dt, or is not finite"
    except RecursionError:
        return f"{source.file}: its statements or formulas are nested too deeply"
    except InputError as error:  # it does not parse
        if not str(error).startswith(source.file):
            raise
        return str(error)


@lru_cache(maxsize=1024)
def _outcome(source: Source, tables: tuple[FunctionTable, ...], assumed: tuple[tuple[str, float], ...]) -> Outcome:
    description = repr((source.file, source.text, tables, assumed))
    return stored(description, lambda: _attempt(source, tables, dict(assumed)))


def translate(
    source: Source, tables: tuple[FunctionTable, ...] = (), fixed: Callable[[str], float | None] | None = None
) -> Mechanism:
    """Return a file's equations, or raise InputError. Either is kept in memory and on disk, so do not change it.

    A translation can depend on a few values: `celsius`, `dt`, `usetable` and the file's GLOBALs. `fixed` is asked for
    each by name, and the default holds where it gives None. `Mechanism.assumed` tells which were used.
    """
    assumed: dict[str, float] = {}
    while True:
        outcome = _outcome(source, tables, tuple(assumed.items()))
        if isinstance(outcome, Mechanism):
            return outcome
        if isinstance(outcome, str):
            raise InputError(outcome)
        for name, default in outcome.items():
            value = fixed(name) if fixed else None
            value = default if value is None else float(value)
            if name in assumed or not math.isfinite(value):
                raise source.error(UntranslatableError(f"its equations depend on {name}, which has no value", name))
            assumed[name] = value
