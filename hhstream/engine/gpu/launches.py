"""Device buffers and kernel launches, described without a device.

A kernel's signature is made from the arguments that it will be given, so the two cannot disagree:
CuPy itself checks neither their types nor their number.
"""

from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.engine.backend import SCRAMBLE, TICK_BITS
from hhstream.engine.plan import DELAY_SLACK, RINGING_STEPS

# Places in the clock, which lives on the device because a graph's arguments are fixed.
FIRST, OFFSET, COUNT, EPOCH, STOP = range(5)
# Places in a population's report.
FAULT, RINGING, GATE_EXCESS = range(3)
TIME_BITS = 20  # spike times are kept as integers, in these parts of a step
BLOCK = 128  # threads
ENTRY = "hhstream_kernel"

_C_TYPES = {"float64": "double", "float32": "float", "int64": "long long", "int32": "int"}
_C_TYPES |= {"uint64": "unsigned long long", "uint32": "unsigned int"}


class Buffer:
    """A flat device array. It starts as `content`, or as `size` zeros, when a device first needs it."""

    def __init__(self, dtype: Any, content: Any = None, size: int = 0) -> None:
        self.dtype = np.dtype(dtype)
        self.content = content
        self.size = max(size if content is None else np.size(content), 1)
        self.array: Any = None


@cache
def _prelude(precision: str) -> str:
    names = {"FIRST": FIRST, "OFFSET": OFFSET, "COUNT": COUNT, "EPOCH": EPOCH, "STOP": STOP, "TIME_BITS": TIME_BITS}
    names |= {"FAULT": FAULT, "RINGING": RINGING, "GATE_EXCESS": GATE_EXCESS}
    shared = {
        "TICK_BITS": TICK_BITS,
        "SCRAMBLE": f"{SCRAMBLE}u",
        "RINGING_TIME": round(RINGING_STEPS * 2**TIME_BITS),
        "DELAY_SLACK": DELAY_SLACK,
    }
    defines = "".join(f"#define {name} {value}\n" for name, value in (names | shared).items())
    return (
        f"typedef {_C_TYPES[precision]} real;\n{defines}\n{Path(__file__).with_name('library.cuh').read_text('utf-8')}"
    )


class Launch:
    """A kernel, built up line by line, with the arguments and the number of threads that it runs with."""

    def __init__(self, precision: str, threads: int, block: int = BLOCK) -> None:
        self.precision, self.block, self.blocks = precision, block, -(-threads // block)
        self.arguments: dict[str, Any] = {}
        self.lines: list[str] = []

    def take(self, hint: str, value: Any) -> str:
        """Return the C name of an argument: a Buffer, an int, a float (as `real`), or None for a null pointer."""
        if value is None:
            return "0"
        for name, known in self.arguments.items():
            if known is value and isinstance(value, Buffer):
                return name
        name = f"{hint}_{len(self.arguments)}" if hint in self.arguments else hint
        with np.errstate(over="ignore"):
            scalar = np.dtype(self.precision).type if isinstance(value, float) else np.int64
            self.arguments[name] = value if isinstance(value, Buffer) else scalar(value)
        return name

    def each(self, **values: Any) -> str:
        """Take several arguments, and return them as they stand in a call."""
        return ", ".join(self.take(hint, value) for hint, value in values.items())

    @cached_property
    def kernel(self) -> str:
        signature = ",\n    ".join(
            f"{_C_TYPES[value.dtype.name]}{'*' * isinstance(value, Buffer)} {name}"
            for name, value in self.arguments.items()
        )
        depth, body = 1, []
        for line in self.lines:
            depth -= line.startswith("}")
            body.append("    " * depth + line)
            depth += line.endswith("{")
        return f'extern "C" __global__ void {ENTRY}(\n    {signature})\n{{\n' + "\n".join(body) + "\n}\n"

    @property
    def source(self) -> str:
        return f"{_prelude(self.precision)}\n{self.kernel}"
