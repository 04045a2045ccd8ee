"""Printing a kernel as LLVM IR.

Vectors are explicit, so every cell takes the same instructions: a loop vectoriser would give up on long
loops, and leave scalar remainders that round differently. Floats are strict IEEE.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils

from hhstream.ir.values import COMPARISONS, OPERATORS, DType, Function, Value, operations_in

_X86 = llvmlite.binding.get_process_triple().startswith("x86_64")
_I1, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
# Each operator's instruction for floats, signed integers and unsigned ones.
_INSTRUCTIONS = {"add": "fadd add add", "sub": "fsub sub sub", "mul": "fmul mul mul", "div": "fdiv sdiv udiv"}
_INSTRUCTIONS |= {"rem": "frem srem urem", "shl": "- shl shl", "shr": "- ashr lshr"}
_INSTRUCTIONS |= {"and": "- and_ and_", "or": "- or_ or_", "xor": "- xor xor"}
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}

Llvm = Any  # llvmlite has no types


def _type(dtype: DType | None, lanes: int = 1) -> Llvm:
    assert dtype is not None
    floats = {4: ir.FloatType(), 8: ir.DoubleType()}
    scalar = (
        floats[dtype.itemsize] if dtype.kind == "f" else _I1 if dtype.kind == "b" else ir.IntType(8 * dtype.itemsize)
    )
    return scalar if lanes == 1 else ir.VectorType(scalar, lanes)


def _kind(value: Value) -> str:
    assert value.dtype is not None
    return value.dtype.kind


class _Lowering:
    def __init__(self, parameters: list[Value], block: list[Value], module: Llvm, name: str) -> None:
        self.parameters, signature = parameters, [_type(value.dtype, value.lanes) for value in parameters]
        self.llvm = ir.Function(module, ir.FunctionType(ir.VoidType(), signature), name)
        self.llvm.attributes.alignstack = 64  # or spilled vectors straddle cache lines
        self.entry, self.builder = (ir.IRBuilder(self.llvm.append_basic_block()) for _ in range(2))
        self.done: dict[Value, Llvm] = dict(zip(parameters, self.llvm.args, strict=True))
        body = self.builder.block
        self.write(block)
        self.builder.ret_void()
        self.entry.branch(body)

    def value(self, op: Value, lanes: int = 1) -> Llvm:
        """Return an operand, spread over the lanes if it has one."""
        if op.name == "constant":
            number = _type(op.dtype)(op.detail)
            return number if lanes == 1 else ir.Constant(_type(op.dtype, lanes), [number] * lanes)
        if op not in self.done:  # it is steady
            inner, self.builder = self.builder, self.entry
            self.done[op], self.builder = self.operation(op), inner
        return self.done[op] if op.lanes >= lanes else self.shuffle([0] * lanes, self.done[op])

    def shuffle(self, order: list[int], *parts: Llvm) -> Llvm:
        if not isinstance(parts[0].type, ir.VectorType):
            single = ir.VectorType(parts[0].type, 1)(None)
            parts = tuple(self.builder.insert_element(single, part, _I32(0)) for part in parts)
        return self.builder.shuffle_vector(parts[0], parts[-1], ir.Constant(ir.VectorType(_I32, len(order)), order))

    def call(self, name: str, result: Llvm, *arguments: Llvm) -> Llvm:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.llvm.module, signature, name), arguments)

    def place(self, address: Llvm, index: Llvm, dtype: DType | None, lanes: int) -> Llvm:
        element = self.builder.gep(self.builder.inttoptr(address, _type(dtype).as_pointer()), [index])
        return self.builder.bitcast(element, _type(dtype, lanes).as_pointer())

    def load(self, op: Value) -> Llvm:
        address, index, builder = *map(self.value, op.inputs), self.builder
        if op.inputs[1].lanes > 1:
            gathered = _type(op.dtype, op.lanes)(None)
            for lane in map(_I32, range(op.lanes)):
                element = builder.load(self.place(address, builder.extract_element(index, lane), op.dtype, 1))
                gathered = builder.insert_element(gathered, element, lane)
            return gathered
        loaded = builder.load(self.place(address, index, op.dtype, op.lanes), align=1)
        if op.detail == "unchanging":
            loaded.set_metadata("invariant.load", self.llvm.module.add_metadata([]))
        return loaded

    def cast(self, op: Value, operand: Llvm) -> Llvm:
        source, result = op.inputs[0], _type(op.dtype, op.lanes)
        assert op.dtype is not None and source.dtype is not None
        wider = op.dtype.itemsize > source.dtype.itemsize or _kind(source) == "b"
        if _kind(source) == "f":
            name = {"f": "fpext" if wider else "fptrunc", "i": "fptosi"}.get(_kind(op), "fptoui")
        elif _kind(op) == "f":
            name = "sitofp" if _kind(source) == "i" else "uitofp"
        else:
            name = ("sext" if _kind(source) == "i" else "zext") if wider else "trunc"
        return getattr(self.builder, name)(operand, result)

    def machine(self, name: str, *operands: Llvm) -> Llvm:
        builder, nothing = self.builder, ir.VoidType()
        match name:
            case "prefetch":  # into the second-level cache. The address need not be valid
                line = builder.inttoptr(operands[0], cgutils.voidptr_t)
                return self.call("llvm.prefetch.p0", nothing, line, _I32(0), _I32(2), _I32(1))
            case "call":
                callee = builder.inttoptr(operands[0], ir.FunctionType(nothing, [_I64] * 3).as_pointer())
                return builder.call(callee, operands[1:])
            case "stack_words":
                return self.entry.ptrtoint(self.entry.alloca(_I64, operands[0]), _I64)
            case "atomic_read":
                return builder.load_atomic(builder.inttoptr(operands[0], _I64.as_pointer()), "acquire", 8)
            case "lowest_set_bit":
                return builder.cttz(operands[0], _I1(1))
            case "pause" if _X86:
                return self.call("llvm.x86.sse2.pause", nothing)
            case "change_float_mode" if _X86:  # to (mode & keep) | add. It gives the old mode
                slot = self.entry.alloca(_I32)
                self.call("llvm.x86.sse.stmxcsr", nothing, builder.bitcast(slot, cgutils.voidptr_t))
                old = builder.zext(builder.load(slot), _I64)
                builder.store(builder.trunc(builder.or_(builder.and_(old, operands[0]), operands[1]), _I32), slot)
                self.call("llvm.x86.sse.ldmxcsr", nothing, builder.bitcast(slot, cgutils.voidptr_t))
                return old
        assert name in ("pause", "change_float_mode"), name
        return _I64(0)

    def operation(self, op: Value) -> Llvm:
        match op.name:
            case "load":
                return self.load(op)
            case "store":
                address, index, number = *map(self.value, op.inputs[:2]), self.value(op.inputs[2], op.lanes)
                return self.builder.store(number, self.place(address, index, op.inputs[2].dtype, op.lanes), align=1)
            case "shuffle":
                return self.shuffle(list(op.detail), *map(self.value, op.inputs))
        operands, builder = [self.value(value, op.lanes) for value in op.inputs], self.builder
        match op.name:
            case name if name in COMPARISONS:
                floats = builder.fcmp_unordered if name == "ne" else builder.fcmp_ordered
                compare = (floats, builder.icmp_signed, builder.icmp_unsigned)[_KINDS[_kind(op.inputs[0])]]
                return compare(OPERATORS[name], *operands)
            case name if name in OPERATORS:
                return getattr(builder, _INSTRUCTIONS[name].split()[_KINDS[_kind(op)]])(*operands)
            case "neg":
                return builder.fneg(*operands) if _kind(op) == "f" else builder.neg(*operands)
            case "not" | "select":
                return getattr(builder, "not_" if op.name == "not" else "select")(*operands)
            case "fma" | "function":
                assert op.dtype is not None
                suffix = f"{f'v{op.lanes}' if op.lanes > 1 else ''}f{8 * op.dtype.itemsize}"
                return self.call(f"llvm.{op.detail or 'fmuladd'}.{suffix}", operands[0].type, *operands)
            case "cast":
                return self.cast(op, *operands)
            case "bitcast":
                return builder.bitcast(operands[0], _type(op.dtype, op.lanes))
            case "ramp":
                return builder.add(operands[0], ir.Constant(operands[0].type, list(range(op.lanes))))
            case "pack":
                return builder.zext(builder.bitcast(operands[0], ir.IntType(op.inputs[0].lanes)), _type(op.dtype))
            case "variable":
                return self.entry.alloca(_type(op.dtype, op.lanes))
            case "get":
                return builder.load(*operands)
            case "set":
                return builder.store(operands[1], operands[0])
            case "atomic":
                return builder.atomic_rmw(
                    op.detail, self.place(operands[0], operands[1], op.dtype, 1), operands[2], "acq_rel"
                )
        return self.machine(op.detail, *operands)

    def write(self, block: list[Value]) -> None:
        builder = self.builder
        for op in block:
            match op.name:
                case "if":
                    with builder.if_else(self.value(op.inputs[0])) as branches:
                        for branch, inner in zip(branches, op.blocks, strict=True):
                            with branch:
                                self.write(inner)
                case "repeat":
                    top = builder.append_basic_block()
                    builder.branch(top)
                    builder.position_at_end(top)
                    self.write(op.blocks[0])
                    self.jump(top, builder.append_basic_block())
                case "block" if op.detail is not None:
                    self.call_separately(op.blocks[0], op.detail)
                case "block":
                    after = self.done[op] = builder.append_basic_block()
                    self.write(op.blocks[0])
                    self.jump(after, after)
                case "leave":
                    self.jump(self.done[op.detail], builder.append_basic_block())
                case _:
                    self.done[op] = self.operation(op)

    def call_separately(self, block: list[Value], name: str) -> None:
        """Make a named block a function of its own, which has all the registers to itself."""
        inside = set(operations_in(block))
        outer = [
            value for op in operations_in(block) for value in op.inputs if value not in inside and not value.steady
        ]
        parameters, module = list(dict.fromkeys([*self.parameters, *outer])), self.llvm.module
        function = _Lowering(parameters, block, module, module.get_unique_name(name)).llvm
        function.linkage = "internal"
        function.attributes.add("noinline")
        self.builder.call(function, [self.value(value) for value in parameters])

    def jump(self, to: Llvm, go_on_in: Llvm) -> None:
        self.builder.branch(to)
        self.builder.position_at_end(go_on_in)


def add_to_module(function: Function, module: Llvm, name: str) -> None:
    _Lowering(function.parameters, function.body, module, name)
