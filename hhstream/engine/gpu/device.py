"""Every call into CuPy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hhstream.engine.gpu.launches import ENTRY, Buffer, Launch
from hhstream.errors import HHStreamError, InputError, SimulationError
from hhstream.network.resources import readable_size

_OR_CPU = "or set run.backend to cpu"


def _cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            f"run.backend is gpu, but CuPy cannot be imported ({str(error).strip().splitlines()[0]}). "
            "Install hhstream's "
            f'cuda12 or cuda13 extra, whichever `nvidia-smi` shows (pip install ".[cuda12]"), {_OR_CPU}'
        ) from None
    return cupy


class Device:
    """One GPU and one stream on it. `number` counts round the GPUs of this machine."""

    def __init__(self, number: int) -> None:
        self.cupy = _cupy()
        try:
            count, reason = self.cupy.cuda.runtime.getDeviceCount(), "no device is visible"
        except RuntimeError as error:
            count, reason = 0, str(error)
        if not count:
            raise InputError(
                f"run.backend is gpu, but CUDA finds no GPU ({reason}). Check that `nvidia-smi` shows a card and a "
                f"driver as new as CuPy's CUDA version, {_OR_CPU}"
            )
        self._device = self.cupy.cuda.Device(number % count)
        with self._device:
            self._stream = self.cupy.cuda.Stream(non_blocking=True)  # graphs cannot be captured on the default one
        self._kernels: dict[str, Any] = {}
        self.moved = False  # whether a buffer has moved since the last capture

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

    def allocate(self, buffers: Iterable[Buffer]) -> None:
        new = [buffer for buffer in dict.fromkeys(buffers) if buffer.array is None]
        needed = sum(buffer.size * buffer.dtype.itemsize for buffer in new)
        free = self._device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        if needed > free:
            raise InputError(
                f"the run needs about {readable_size(needed)} of GPU memory, but {readable_size(free)} is free. "
                f"Use float32, spread it over more GPUs with MPI, {_OR_CPU}"
            )
        for buffer in new:
            buffer.array = self.cupy.zeros(buffer.size, buffer.dtype)
            if buffer.content is not None:
                self.write(buffer, buffer.content)
                buffer.content = None

    def reserve(self, buffer: Buffer, size: int) -> None:
        """Make room for `size` elements. A buffer that has to grow loses its content."""
        if size > buffer.size:
            buffer.size, self.moved = 2 * size, True
            buffer.array = self.cupy.zeros(buffer.size, buffer.dtype)

    def write(self, buffer: Buffer, values: Any, start: int = 0) -> None:
        with np.errstate(over="ignore"):
            flat = np.ascontiguousarray(values, buffer.dtype).ravel()
        self.reserve(buffer, start + len(flat))
        if len(flat):
            buffer.array[start : start + len(flat)].set(flat)

    def read(self, buffer: Buffer, stop: int | None = None, start: int = 0) -> Any:
        return buffer.array[start:stop].get()

    def launch(self, launch: Launch) -> None:
        if launch.kernel not in self._kernels:
            self._kernels[launch.kernel] = self.cupy.RawKernel(launch.source, ENTRY)
        if launch.blocks:
            arguments = tuple(
                value.array if isinstance(value, Buffer) else value for value in launch.arguments.values()
            )
            self._kernels[launch.kernel]((launch.blocks,), (launch.block,), arguments)

    def capture(self, launches: list[Launch]) -> Any:
        """Record launches, each of which has run once and so is compiled, as a graph."""
        self._stream.begin_capture()
        try:
            for launch in launches:
                self.launch(launch)
        finally:
            graph = self._stream.end_capture()
        self.moved = False
        return graph

    def replay(self, graph: Any) -> None:
        graph.launch(self._stream)
