"""A stand-in for the part of CuPy that the GPU back end uses. It runs the same CUDA source on the host.

It is stricter than CuPy: it checks each argument against the kernel's signature, and refuses what a
graph capture would. Threads run one after another, in an order that `DIRECTION` reverses.
"""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

DIRECTION = 1
FREE_BYTES = 1 << 33
launches = 0  # made from the host, a whole graph counting as one
_streams = []
_TYPES = {
    "double": "f8",
    "float": "f4",
    "long long": "i8",
    "int": "i4",
    "unsigned long long": "u8",
    "unsigned int": "u4",
}
# As in NVRTC there is no math.h, which would also take most of the time of each compile.
_SHIM = """
#define MATH(name) \\
    static auto name(double x) { return __builtin_##name(x); } \\
    static auto name(float x) { return __builtin_##name##f(x); } \\
    static auto name##f(float x) { return __builtin_##name##f(x); }
MATH(exp) MATH(log) MATH(sqrt) MATH(sin) MATH(cos) MATH(tanh) MATH(cosh) MATH(fabs) MATH(ceil) MATH(floor) MATH(llrint)
static double pow(double x, double y) { return __builtin_pow(x, y); }
static float pow(float x, float y) { return __builtin_powf(x, y); }
static const double HALF_TURN = 3.141592653589793;
#define __global__ static
#define __device__ static
#define __forceinline__ inline
static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
typedef unsigned long long word;
static word atomicAdd(word* at, word x) { word old = *at; *at += x; return old; }
static void atomicMin(word* at, word x) { if (x < *at) *at = x; }
static void atomicMax(word* at, word x) { if (x > *at) *at = x; }
static void sincospif(float x, float* s, float* c) { *s = sin(HALF_TURN * x), *c = cos(HALF_TURN * x); }
"""
_RUNNER = """
extern "C" void run(word* words, int direction) {
    gridDim.x = words[0], blockDim.x = words[1];
    for (word n = 0, count = words[0] * words[1]; n < count; n++) {
        word thread = direction > 0 ? n : count - 1 - n;
        blockIdx.x = (unsigned)thread / blockDim.x, threadIdx.x = (unsigned)thread % blockDim.x;
        NAME(ARGUMENTS);
    }
}
"""


def _capturing():
    return _streams[-1].captured if _streams else None


def _not_while_capturing():
    assert _capturing() is None, "a capture allows no copy, allocation or compile"


class ndarray:
    def __init__(self, data):
        self.host = data

    def __getitem__(self, part):
        assert part.step is None and (part.stop or 0) <= len(self.host)
        return ndarray(self.host[part])

    def get(self):
        _not_while_capturing()
        return self.host.copy()

    def set(self, arr):
        _not_while_capturing()
        assert isinstance(arr, np.ndarray) and (arr.dtype, arr.shape) == (self.host.dtype, self.host.shape)
        self.host[:] = arr


def zeros(shape, dtype):
    _not_while_capturing()
    return ndarray(np.zeros(shape, dtype))


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


@functools.cache
def _build(code, name):
    signature = re.search(rf"void {name}\((.*?)\)", code, re.DOTALL)[1]
    kinds = [part.strip().rpartition(" ")[0] for part in signature.split(",")]
    arguments = ", ".join(f"*({kind}*)(words + {n + 2})" for n, kind in enumerate(kinds))
    source = _SHIM + code.replace('extern "C" ', "") + _RUNNER.replace("NAME", name).replace("ARGUMENTS", arguments)
    folder = Path(os.environ.get("HHSTREAM_CACHE") or tempfile.mkdtemp())
    library = folder / f"{hashlib.sha256(source.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        words = [
            "g++",
            "-O1",
            "-fno-builtin",
            "-fno-strict-aliasing",
            "-shared",
            "-fPIC",
            "-x",
            "c++",
            "-",
            "-o",
            partial,
        ]
        done = subprocess.run(words, input=source, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        partial.replace(library)
    run = ctypes.CDLL(str(library)).run
    run.argtypes = [ctypes.c_void_p, ctypes.c_int]
    return kinds, run


class RawKernel:
    def __init__(self, code, name):
        self.code, self.name, self.built = code, name, None

    def __call__(self, grid, block, args):
        global launches
        if self.built is None:
            _not_while_capturing()
            self.built = _build(self.code, self.name)
        kinds, run = self.built
        assert len(args) == len(kinds) <= 500 and grid[0] > 0 and 0 < block[0] <= 1024
        words = np.array([*grid, *block, *[0] * len(args)], np.uint64)
        for n, (kind, value) in enumerate(zip(kinds, args, strict=True), start=2):
            data = value.host if kind.endswith("*") else value
            assert isinstance(data, np.ndarray if kind.endswith("*") else np.generic), (kind, value)
            assert data.dtype == _TYPES[kind.rstrip("*")], (kind, data.dtype)
            if kind.endswith("*"):
                words[n] = data.ctypes.data
            else:
                words[n : n + 1].view(data.dtype)[0] = data
        call = (run, words.ctypes.data, words, args)
        if _capturing() is None:
            launches += 1
            run(call[1], DIRECTION)
        else:
            _capturing().append(call)


class Graph:
    def __init__(self, calls):
        self.calls = calls

    def launch(self, stream=None):
        global launches
        launches += 1
        for run, address, _, _ in self.calls:
            run(address, DIRECTION)


class Stream:
    def __init__(self, non_blocking=False):
        self.captured = None

    def __enter__(self):
        _streams.append(self)

    def __exit__(self, *error):
        _streams.pop()

    def begin_capture(self):
        assert _streams[-1] is self
        self.captured = []

    def end_capture(self):
        calls, self.captured = self.captured, None
        return Graph(calls)


class Device:
    def __init__(self, device):
        assert device == 0

    def __enter__(self):
        pass

    def __exit__(self, *error):
        pass

    @property
    def mem_info(self):
        return FREE_BYTES, FREE_BYTES


class CompileException(Exception):
    pass


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    Graph=Graph,
    runtime=SimpleNamespace(getDeviceCount=lambda: 1),
    compiler=SimpleNamespace(CompileException=CompileException),
)
