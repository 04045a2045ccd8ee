"""A stand-in for the part of CuPy that the GPU back end uses. It runs the same CUDA source on the host.

It refuses what a graph capture would, and counts what a real card would be slow at. Threads run one after
another, in an order that `DIRECTION` reverses. With `SANITISE` they run on several host threads at once
instead, compiled for ThreadSanitizer.
"""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
import weakref
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

DIRECTION = 1
SANITISE = False
FREE_BYTES = 1 << 33
# "host launches" counts a whole graph as one. "bytes in use" has its "most bytes in use".
counts = Counter()
events = []  # "launch", "wait" and "download", in order, once a test has put something in the list
_streams = []
# As in NVRTC there is no math.h, which would also take most of the time of each compile.
_SHIM = """
#define MATH(name) \\
    static auto name(double x) { return __builtin_##name(x); } \\
    static auto name(float x) { return __builtin_##name##f(x); }
MATH(exp) MATH(log) MATH(sqrt) MATH(sin) MATH(cos) MATH(fabs) MATH(ceil) MATH(floor) MATH(rint)
MATH(atan) MATH(erf)
static double pow(double x, double y) { return __builtin_pow(x, y); }
static float pow(float x, float y) { return __builtin_powf(x, y); }
static double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
static float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
#define __global__ static
#define __device__ static
#define __forceinline__ inline
#define __builtin_assume(truth)
#define __ldg(place) (*(place))
#define memcpy __builtin_memcpy
static thread_local struct { unsigned x; } threadIdx, blockIdx, blockDim;
static void __syncthreads();
template <class T> static T atomicAdd(T* at, T x) { return __atomic_fetch_add(at, x, __ATOMIC_RELAXED); }
#define EXTREME(name, beyond) template <class T> static T name(T* at, T x) { \\
    T old = __atomic_load_n(at, __ATOMIC_RELAXED); \\
    while (x beyond old && !__atomic_compare_exchange_n(at, &old, x, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {} \\
    return old; }
EXTREME(atomicMin, <) EXTREME(atomicMax, >)
"""
_RUNNER = """
struct Part { const i64* blocks; i64 width, count, first, stride; };
static void* run_part(void* part) {
    const Part& own = *(Part*)part;
    for (i64 thread = own.first; 0 <= thread && thread < own.count; thread += own.stride) {
        blockIdx.x = thread / own.width, threadIdx.x = thread % own.width;
        NAME(own.blocks);
    }
    return 0;
}
#ifdef __SANITIZE_THREAD__
#include <pthread.h>
#endif
extern "C" void run(const i64* blocks, i64 grid, i64 width, i64 direction) {
#ifdef __SANITIZE_THREAD__
    const int HOSTS = 7;  // odd, so that neighbours, and the same lanes of different warps, fall to different ones
    pthread_t hosts[HOSTS];
    Part parts[HOSTS];
    for (int n = 0; n < HOSTS; n++) {
        parts[n] = {blocks, width, grid * width, n, HOSTS};
        pthread_create(hosts + n, 0, run_part, parts + n);
    }
    for (int n = 0; n < HOSTS; n++) pthread_join(hosts[n], 0);
#else
    Part whole = {blocks, width, grid * width, direction > 0 ? 0 : grid * width - 1, direction};
    run_part(&whole);
#endif
}
"""
# For a kernel whose threads meet. Each is a coroutine that runs up to its next barrier, or a thread of the host's.
_MEETING_RUNNER = """
#include <pthread.h>
#include <stdlib.h>
#include <ucontext.h>
static const i64* all_blocks;
static i64 block_count, block_width;
#ifdef __SANITIZE_THREAD__
const int AT_ONCE = 2;  // blocks
static pthread_barrier_t barriers[AT_ONCE];
static thread_local pthread_barrier_t* barrier;
static void __syncthreads() { pthread_barrier_wait(barrier); }
static void* run_thread(void* number) {
    threadIdx.x = (i64)number % block_width, blockDim.x = block_width;
    barrier = barriers + (i64)number / block_width;
    for (blockIdx.x = (i64)number / block_width; blockIdx.x < block_count; blockIdx.x += AT_ONCE) NAME(all_blocks);
    return 0;
}
extern "C" void run(const i64* blocks, i64 grid, i64 width, i64) {
    all_blocks = blocks, block_count = grid, block_width = 7;  // the kernel strides by whatever width it has
    pthread_t hosts[AT_ONCE * 7];
    for (int n = 0; n < AT_ONCE; n++) pthread_barrier_init(barriers + n, 0, block_width);
    for (i64 n = 0; n < AT_ONCE * 7; n++) pthread_create(hosts + n, 0, run_thread, (void*)n);
    for (int n = 0; n < AT_ONCE * 7; n++) pthread_join(hosts[n], 0);
}
#else
const int MOST = 1024, STACK = 1 << 17;
static void *places[MOST][5], *scheduler[5];
static bool started[MOST], finished[MOST];
static char* stacks[MOST];
__attribute__((noinline)) static void jump(void** place) { __builtin_longjmp(place, 1); }
__attribute__((noinline)) static void __syncthreads() { if (!__builtin_setjmp(places[threadIdx.x])) jump(scheduler); }
static void run_thread() {
    for (;;) {
        NAME(all_blocks);
        finished[threadIdx.x] = true;
        __syncthreads();
    }
}
__attribute__((noinline)) static void resume(i64 thread) {
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler)) return;
    if (started[thread]) jump(places[thread]);
    started[thread] = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[thread] = (char*)malloc(STACK), context.uc_stack.ss_size = STACK;
    makecontext(&context, run_thread, 0);
    setcontext(&context);
}
extern "C" void run(const i64* blocks, i64 grid, i64 width, i64 direction) {
    all_blocks = blocks, blockDim.x = width;
    for (i64 block = 0; block < grid; block++) {
        blockIdx.x = direction > 0 ? block : grid - 1 - block;
        for (i64 thread = 0; thread < width; thread++) finished[thread] = false;
        for (i64 done = 0; !done;) {
            for (i64 thread = 0; thread < width; thread++) resume(direction > 0 ? thread : width - 1 - thread);
            for (i64 thread = 0; thread < width; thread++) done += finished[thread];
            if (done && done < width) abort();  // some threads wait at a barrier that the others have skipped
        }
    }
}
#endif
"""


def _note(event):
    if events:
        events.append(event)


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

    @property
    def data(self):
        return SimpleNamespace(ptr=self.host.ctypes.data)

    def copy(self):
        copied = zeros(self.host.shape, self.host.dtype)
        copied.host[:] = self.host
        return copied

    def get(self, stream=None):
        _not_while_capturing()
        counts["bytes to the host"] += self.host.nbytes
        _note("download" if stream else "wait")
        return self.host.copy()

    def set(self, arr):
        _not_while_capturing()
        assert isinstance(arr, np.ndarray) and (arr.dtype, arr.shape) == (self.host.dtype, self.host.shape)
        self.host[:] = arr


def zeros(shape, dtype):
    _not_while_capturing()
    data = np.zeros(shape, dtype)
    counts["bytes in use"] += data.nbytes
    counts["most bytes in use"] = max(counts["most bytes in use"], counts["bytes in use"])
    weakref.finalize(data, counts.subtract, {"bytes in use": data.nbytes})
    return ndarray(data)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


@functools.cache
def _build(code, name):
    runner = _MEETING_RUNNER if "__syncthreads" in code else _RUNNER
    source = _SHIM + code.replace('extern "C" ', "") + runner.replace("NAME", name)
    options = [
        "-O1",
        "-ffp-contract=off",
        "-fcf-protection=none",
        "-fno-builtin",
        "-fno-strict-aliasing",
        "-shared",
        "-fPIC",
    ]
    if SANITISE:
        source, options = f"{source}// sanitised", [*options, "-fsanitize=thread"]
    folder = Path(os.environ.get("HHSTREAM_CACHE") or tempfile.mkdtemp())
    library = folder / f"{hashlib.sha256(source.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        words = ["g++", *options, "-x", "c++", "-", "-o", partial]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        done = subprocess.run(words, input=source, text=True, capture_output=True, env=environment)
        assert done.returncode == 0, done.stderr
        partial.replace(library)
    run = ctypes.CDLL(str(library)).run
    run.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 3]
    return run


def _execute(calls):
    counts["host launches"] += 1
    _note("launch")
    for run, table, grid, block in calls:
        counts["kernels"] += 1
        run(table.data.ptr, grid, block, DIRECTION)


class RawKernel:
    def __init__(self, code, name, options):
        assert options == ("--fmad=false",)  # which is how g++ is run here
        self.code, self.name, self.built = code, name, None

    def __call__(self, grid, block, args):
        if self.built is None:
            _not_while_capturing()
            self.built = _build(self.code, self.name)
        (table,) = args
        assert table.host.dtype == np.int64 and grid[0] > 0 and 0 < block[0] <= 1024
        call = (self.built, table, *grid, *block)
        if _capturing() is None:
            _execute([call])
        else:
            _capturing().append(call)


class Graph:
    def __init__(self, calls):
        self.calls = calls

    def launch(self, stream=None):
        _execute(self.calls)


class Stream:
    def __init__(self, non_blocking=False):
        self.captured = None

    def __enter__(self):
        _streams.append(self)

    def __exit__(self, *error):
        _streams.pop()

    def record(self):
        return "event"

    def wait_event(self, event):
        assert event == "event"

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
