"""Every call into CuPy."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from hhstream.backends.gpu.groves import ENTRY
from hhstream.backends.gpu.launches import BLOCK, AnyLaunch
from hhstream.errors import HHStreamError, InputError, SimulationError
from hhstream.ir.records import Array, Memory, Window
from hhstream.ir.values import Target
from hhstream.resources import readable_size

if TYPE_CHECKING:
    import cupy

# Only the multiply-adds that we write are fused. CUDA's own choice depends on what else reads a product, so recording
# a variable could change how a cell rounds.
OPTIONS = ("--fmad=false",)
_OR_CPU = "or set run.backend to cpu"


def _cupy() -> ModuleType:
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            f"run.backend is gpu, but CuPy cannot be imported ({str(error).strip().splitlines()[0]}). "
            "Install hhstream's "
            f'cuda12 or cuda13 extra, whichever `nvidia-smi` shows (pip install ".[cuda12]"), {_OR_CPU}'
        ) from None
    return cupy


class _Census(Memory):
    """Adds up the arrays that some records point to."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.arrays: dict[int, Array] = {}

    def address(self, array: Array) -> int:
        self.arrays[id(array)] = array
        return 0


class Device(Memory):
    """One GPU. It keeps a copy of each host array that a kernel uses, for as long as that array lives.

    `number` counts round the GPUs of this machine.
    """

    def __init__(self, target: Target, number: int) -> None:
        super().__init__(target)
        self.cupy = _cupy()
        try:
            count = self.cupy.cuda.runtime.getDeviceCount()
            reason = "no device is visible"
        except RuntimeError as error:
            count = 0
            reason = str(error)
        if not count:
            raise InputError(
                f"run.backend is gpu, but CUDA finds no GPU ({reason}). Check that `nvidia-smi` shows a card and a "
                f"driver as new as CuPy's CUDA version, {_OR_CPU}"
            )
        self._device = self.cupy.cuda.Device(number % count)
        with self._device:
            self._stream = self.cupy.cuda.Stream(non_blocking=True)  # graphs cannot be captured on the default one
            self._download_stream = self.cupy.cuda.Stream(non_blocking=True)
        self._kernels: dict[str, cupy.RawKernel] = {}
        self._copies: dict[int, cupy.ndarray] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Every other method is called inside this."""
        try:
            with self._device, self._stream:
                yield
        except HHStreamError:
            raise
        except MemoryError as error:
            raise SimulationError(f"the GPU ran out of memory ({error}). Record less, or use float32") from None
        except (RuntimeError, self.cupy.cuda.compiler.CompileException) as error:
            raise SimulationError(
                f"CUDA failed: {error}\nIf a CUDA library is missing, install hhstream's cuda12 or cuda13 extra"
            ) from None

    def require_room(self, launches: Sequence[AnyLaunch]) -> None:
        """Refuse a run whose arrays would not fit the free memory of the GPU."""
        census = _Census(self.target)
        for launch in launches:
            for piece in launch.pieces:
                census.pack(piece.record, piece.resolve)
        needed = sum(array.nbytes for array in census.arrays.values())
        free = self._device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        if needed > free:
            raise InputError(
                f"the run needs about {readable_size(needed)} of GPU memory, but {readable_size(free)} is free. "
                f"Use float32, spread it over more GPUs with MPI, {_OR_CPU}"
            )

    def _copy(self, array: Array) -> "cupy.ndarray":
        """Return an array's flat copy on the device. The first call makes it."""
        if isinstance(array, Window) and array.whole is not None:
            return self._copy(array.whole)[array.start : array.start + array.size]
        if id(array) not in self._copies:
            self._copies[id(array)] = self.cupy.zeros(max(array.size, 1), array.dtype)
            weakref.finalize(array, self._copies.pop, id(array), None)
            self.upload(array)
        return self._copies[id(array)]

    def address(self, array: Array) -> int:
        return self._copy(array).data.ptr

    def write(self, array: Array, values: Array) -> None:
        """Put other values at the start of an array's copy."""
        if values.size:
            self._copy(array)[: values.size].set(np.ascontiguousarray(values, array.dtype).ravel())

    def read(self, array: Array, stop: int | None = None, start: int = 0) -> Array:
        return self._copy(array)[start : array.size if stop is None else stop].get()

    def upload(self, array: Array, count: int | None = None) -> None:
        self.write(array, array.ravel()[:count])

    def download(self, array: Array, count: int | None = None) -> None:
        array.ravel()[:count] = self.read(array, count)

    def set_aside(self, array: Array, count: int) -> Callable[[], Array]:
        """Copy the start of an array on the device. The result downloads that copy, while later kernels run."""
        if not count:
            return lambda: np.empty(0, array.dtype)
        aside = self._copy(array)[:count].copy()
        copied = self._stream.record()

        def fetch() -> Array:
            self._download_stream.wait_event(copied)
            return aside.get(stream=self._download_stream)

        return fetch

    def launch(self, launch: AnyLaunch) -> None:
        if launch.source not in self._kernels:
            self._kernels[launch.source] = self.cupy.RawKernel(launch.source, ENTRY, options=OPTIONS)
        if launch.pieces:
            self._kernels[launch.source]((len(launch.blocks),), (BLOCK,), (self._copy(launch.blocks),))

    def capture(self, launches: Sequence[AnyLaunch]) -> "cupy.cuda.Graph":
        """Record launches, each of which has run once and so is compiled, as a graph."""
        self._stream.begin_capture()
        try:
            for launch in launches:
                self.launch(launch)
        finally:
            graph = self._stream.end_capture()
        return graph

    def replay(self, graph: "cupy.cuda.Graph") -> None:
        graph.launch(self._stream)

    def release(self) -> None:
        """Give all memory back to CuPy's pool."""
        self._copies.clear()
