"""What the routines need from the machine and numba does not offer: pointers, atomics and calls."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

_X86 = llvmlite.binding.get_process_triple().startswith("x86_64")
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# A decaying conductance ends up denormal, which costs a hundred cycles an operation on x86.
FLUSH_DENORMALS = 0x8040

# Compiles a function for routines to call.
helper = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


class JobType(types.Type):
    """A pointer to a job. `kinds` is `Job.kinds`."""

    def __init__(self, kinds: dict[str, str], precision: str = "float64") -> None:
        self.members = {}
        for name, kind in kinds.items():
            scalar = getattr(types, kind.replace("real", precision).rstrip("*"))
            self.members[name] = types.CPointer(scalar) if kind.endswith("*") else scalar
        super().__init__(name=f"Job({self.members})")

    def field(self, context: Any, builder: Any, job: Any, name: str) -> Any:
        place = builder.gep(job, [_INT64(8 * list(self.members).index(name))])
        return builder.bitcast(place, context.get_value_type(self.members[name]).as_pointer())


register_model(JobType)(models.OpaqueModel)


@infer_getattr
class _JobFields(AttributeTemplate):
    key = JobType

    def generic_resolve(self, job: JobType, name: str) -> Any:
        return job.members.get(name)


@lower_getattr_generic(JobType)
def _get_field(context: Any, builder: Any, job: JobType, value: Any, name: str) -> Any:
    return builder.load(job.field(context, builder, value, name))


@lower_setattr_generic(JobType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    job, given = signature.args
    builder.store(context.cast(builder, args[1], given, job.members[name]), job.field(context, builder, args[0], name))


def _llvm_call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def view(typing: Any, kind: Any, address: Any) -> Any:
    """Return the job of a JobType at `address`, or a pointer to numbers of a scalar type."""
    wanted = kind.instance_type
    result = wanted if isinstance(wanted, JobType) else types.CPointer(wanted)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(result))

    return result(kind, types.int64), emit


@intrinsic
def unaligned(typing: Any, kind: Any, address: Any) -> Any:
    """Return the number at any address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[1], context.get_value_type(kind.instance_type).as_pointer()), align=1)

    return kind.instance_type(kind, types.int64), emit


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda context, builder, signature, args: builder.ptrtoint(args[0], _INT64)


@intrinsic
def call_task(typing: Any, function: Any, job: Any, step: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [_INT64] * 3).as_pointer()), args[1:])

    return types.void(*[types.int64] * 4), emit


@intrinsic
def atomic_increment(typing: Any, words: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.atomic_rmw("add", builder.gep(args[0], [args[1]]), _INT64(1), "acq_rel")

    return types.void(words, types.int64), emit


@intrinsic
def atomic_read(typing: Any, words: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.gep(args[0], [args[1]]), "acquire", 8)

    return types.int64(words, types.int64), emit


@intrinsic
def lowest_set_bit(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def pause(typing: Any) -> Any:
    """Tell the core that this is a spin loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _X86:
            _llvm_call(builder, "llvm.x86.sse2.pause", ir.VoidType())

    return types.void(), emit


@intrinsic
def change_float_mode(typing: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point mode to (mode & keep) | add, and return the old mode. Elsewhere, do nothing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _llvm_call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, args[0]), args[1]), slot)
        _llvm_call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
        return old

    return types.int32(types.int32, types.int32), emit
