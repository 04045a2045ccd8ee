"""Printing a kernel as LLVM IR.

Vectors are explicit, so every cell takes the same instructions: a loop vectoriser would give up on long
loops, and leave scalar remainders that round differently. Floats are strict IEEE.

The text is written directly, which is ten times as quick as building llvmlite's objects first. Pointers are spelled
with their types, which every version of LLVM reads.
"""

import struct
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from hhstream.ir.values import INT, DType, Function, Value, operations_in

# Each operator's instruction, by the kind of its operands: floats, signed integers, and unsigned ones or truth values.
_FOR_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem"}
_FOR_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_FOR_INTEGERS = {name: name for name in ("add", "sub", "mul", "shl", "and", "or", "xor")}
_FOR_INTEGERS |= {"eq": "icmp eq", "ne": "icmp ne"}
_FOR_SIGNED = _FOR_INTEGERS | {"div": "sdiv", "rem": "srem", "shr": "ashr", "lt": "icmp slt", "le": "icmp sle"}
_FOR_UNSIGNED = _FOR_INTEGERS | {"div": "udiv", "rem": "urem", "shr": "lshr", "lt": "icmp ult", "le": "icmp ule"}
_INSTRUCTIONS = {"f": _FOR_FLOATS, "i": _FOR_SIGNED, "u": _FOR_UNSIGNED, "b": _FOR_UNSIGNED}

_I32 = np.dtype(np.int32)


class _Typed(NamedTuple):
    """An operand in LLVM's words, such as `<8 x double>` and `%v12`."""

    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


@cache
def _type(dtype: DType, lanes: int = 1) -> str:
    if dtype.kind == "f":
        scalar = "float" if dtype.itemsize == 4 else "double"
    else:
        scalar = "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def _literal(number: float, dtype: DType) -> str:
    """A float of either width is spelled as the bits of a double, which is exact."""
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", number).hex().upper()
    return str(int(number))


def _vector(literals: Iterable[object], dtype: DType) -> _Typed:
    elements = [f"{_type(dtype)} {literal}" for literal in literals]
    return _Typed(f"<{len(elements)} x {_type(dtype)}>", f"<{', '.join(elements)}>")


def _constant(number: float, dtype: DType, lanes: int = 1) -> _Typed:
    literal = _literal(number, dtype)
    return _Typed(_type(dtype), literal) if lanes == 1 else _vector([literal] * lanes, dtype)


def _conversion(source: DType, result: DType) -> str:
    """Return the instruction that converts a number."""
    wider = result.itemsize > source.itemsize or source.kind == "b"
    if source.kind == "f" and result.kind == "f":
        return "fpext" if wider else "fptrunc"
    if source.kind == "f":
        return "fptosi" if result.kind == "i" else "fptoui"
    if result.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if wider:
        return "sext" if source.kind == "i" else "zext"
    return "trunc"


class _Module:
    """The functions of one kernel, and the intrinsics that they call."""

    def __init__(self, is_x86: bool) -> None:
        self.is_x86 = is_x86
        self.functions: list[str] = []
        self.declarations: dict[str, str] = {}
        self.parts = 0  # blocks that have become functions of their own


class _FunctionPrinter:
    """Prints a block as one LLVM function. Steady values and variables go to its entry, and the rest to its body."""

    def __init__(self, module: _Module, parameters: list[Value]) -> None:
        self.module = module
        self.parameters = parameters
        self.entry: list[str] = []
        self.body: list[str] = []
        self.lines = self.body  # where instructions go at present
        self.names = 0
        self.results = {value: _Typed(self.held_as(value), f"%p{n}") for n, value in enumerate(parameters)}
        self.splats: dict[tuple[Value, int], _Typed] = {}  # steady values, spread over so many lanes
        self.ends: dict[Value, str] = {}  # the label after each block

    @staticmethod
    def held_as(value: Value) -> str:
        return _type(value.dtype, value.lanes) + ("*" if value.name == "variable" else "")

    def define(self, block: list[Value], name: str, *, internal: bool) -> None:
        """Add the function to the module. Its stack is aligned, or spilled vectors would straddle cache lines."""
        parameters = ", ".join(str(self.results[value]) for value in self.parameters)
        self.write(block)
        linkage, attributes = ("internal ", "noinline ") if internal else ("", "")
        head = f"define {linkage}void @{name}({parameters}) {attributes}alignstack(64) {{"
        lines = [head, "entry:", *self.entry, "br label %body", "body:", *self.body, "ret void", "}"]
        self.module.functions.append("\n".join(lines))

    def fresh(self, prefix: str) -> str:
        self.names += 1
        return f"{prefix}{self.names}"

    def add(self, result_type: str, instruction: str) -> _Typed:
        """Append an instruction that gives a value."""
        name = self.fresh("%v")
        self.lines.append(f"{name} = {instruction}")
        return _Typed(result_type, name)

    def on_the_stack(self, element_type: str, count: str = "i64 1") -> _Typed:
        name = self.fresh("%v")
        self.entry.append(f"{name} = alloca {element_type}, {count}")
        return _Typed(f"{element_type}*", name)

    def convert(self, instruction: str, operand: _Typed, result_type: str) -> _Typed:
        if operand.type == result_type:
            return operand
        return self.add(result_type, f"{instruction} {operand} to {result_type}")

    def call(self, name: str, result_type: str, *arguments: _Typed) -> _Typed:
        """Call one of LLVM's intrinsics."""
        if name not in self.module.declarations:
            types = ", ".join(argument.type for argument in arguments)
            self.module.declarations[name] = f"declare {result_type} @{name}({types})"
        instruction = f"call {result_type} @{name}({', '.join(map(str, arguments))})"
        if result_type != "void":
            return self.add(result_type, instruction)
        self.lines.append(instruction)
        return _Typed("void", "")

    def operand(self, op: Value, lanes: int = 1) -> _Typed:
        """Return an operation's result. If it has one lane, that is spread over `lanes`."""
        if op.steady:
            if (op, lanes) not in self.splats:
                self.splats[op, lanes] = self.steady_operand(op, lanes)
            return self.splats[op, lanes]
        result = self.results[op]
        return result if op.lanes >= lanes else self.shuffle([0] * lanes, op.dtype, result)

    def steady_operand(self, op: Value, lanes: int) -> _Typed:
        if op.name == "constant":
            return _constant(op.detail, op.dtype, lanes)
        inner = self.lines
        self.lines = self.entry
        if lanes > 1:
            result = self.shuffle([0] * lanes, op.dtype, self.operand(op))
        else:
            result = self.results[op] if op in self.results else self.operation(op)
        self.lines = inner
        return result

    def shuffle(self, order: Iterable[int], dtype: DType, *parts: _Typed) -> _Typed:
        if not parts[0].type.startswith("<"):
            single = f"<1 x {parts[0].type}>"
            parts = tuple(self.add(single, f"insertelement {single} zeroinitializer, {x}, i32 0") for x in parts)
        mask = _vector(order, _I32)
        result_type = mask.type.replace("i32", _type(dtype))
        return self.add(result_type, f"shufflevector {parts[0]}, {parts[-1]}, {mask}")

    def place(self, address: _Typed, index: _Typed, dtype: DType, lanes: int = 1) -> _Typed:
        """Return a pointer to so many elements of an array, from an index on."""
        element = _type(dtype)
        array = self.convert("inttoptr", address, f"{element}*")
        first = self.add(f"{element}*", f"getelementptr {element}, {array}, {index}")
        return self.convert("bitcast", first, f"{_type(dtype, lanes)}*")

    def load(self, op: Value) -> _Typed:
        address, index = map(self.operand, op.inputs)
        result_type = _type(op.dtype, op.lanes)
        if op.inputs[1].lanes == 1:
            promise = ", !invariant.load !0" if op.detail == "unchanging" else ""
            source = self.place(address, index, op.dtype, op.lanes)
            return self.add(result_type, f"load {result_type}, {source}, align 1{promise}")
        gathered = _Typed(result_type, "zeroinitializer")
        for lane in range(op.lanes):
            own_index = self.add("i64", f"extractelement {index}, i32 {lane}")
            element = self.add(_type(op.dtype), f"load {_type(op.dtype)}, {self.place(address, own_index, op.dtype)}")
            gathered = self.add(result_type, f"insertelement {gathered}, {element}, i32 {lane}")
        return gathered

    def store(self, op: Value) -> None:
        address, index, number = op.inputs
        place = self.place(self.operand(address), self.operand(index), number.dtype, op.lanes)
        self.lines.append(f"store {self.operand(number, op.lanes)}, {place}, align 1")

    def change_float_mode(self, keep: _Typed, add: _Typed) -> _Typed:
        """Set x86's control word to (mode & keep) | add, and return the old mode."""
        slot = self.on_the_stack("i32")
        as_bytes = self.convert("bitcast", slot, "i8*")
        self.call("llvm.x86.sse.stmxcsr", "void", as_bytes)
        old = self.convert("zext", self.add("i32", f"load i32, {slot}"), "i64")
        kept = self.add("i64", f"and {old}, {keep.name}")
        new = self.convert("trunc", self.add("i64", f"or {kept}, {add.name}"), "i32")
        self.lines.append(f"store {new}, {slot}")
        self.call("llvm.x86.sse.ldmxcsr", "void", as_bytes)
        return old

    def machine(self, name: str, *operands: _Typed) -> _Typed:
        """Print what only a CPU has. Where this CPU lacks it, it does nothing and gives 0."""
        match name:
            case "prefetch":  # for reading, into the second-level cache, as data. The address need not be valid
                line = self.convert("inttoptr", operands[0], "i8*")
                self.call("llvm.prefetch.p0", "void", line, *(_constant(option, _I32) for option in (0, 2, 1)))
            case "call":
                callee = self.convert("inttoptr", operands[0], "void (i64, i64, i64)*")
                self.lines.append(f"call void {callee.name}({', '.join(map(str, operands[1:]))})")
            case "stack_words":
                return self.convert("ptrtoint", self.on_the_stack("i64", str(operands[0])), "i64")
            case "atomic_read":
                word = self.convert("inttoptr", operands[0], "i64*")
                return self.add("i64", f"load atomic i64, {word} acquire, align 8")
            case "lowest_set_bit":
                return self.call(f"llvm.cttz.{operands[0].type}", operands[0].type, operands[0], _Typed("i1", "1"))
            case "pause":
                if self.module.is_x86:
                    self.call("llvm.x86.sse2.pause", "void")
            case "change_float_mode":
                if self.module.is_x86:
                    return self.change_float_mode(*operands)
            case _:
                raise TypeError(f"a CPU has no instruction '{name}'")
        return _constant(0, INT)

    def operation(self, op: Value) -> _Typed:
        """Print an operation that gives a value."""
        match op.name:
            case "load":
                return self.load(op)
            case "shuffle":
                return self.shuffle(op.detail, op.dtype, *map(self.operand, op.inputs))
            case "machine":
                return self.machine(op.detail, *map(self.operand, op.inputs))
            case "variable":
                return self.on_the_stack(_type(op.dtype, op.lanes))
        result_type = _type(op.dtype, op.lanes)
        operands = [self.operand(value, op.lanes) for value in op.inputs]
        first = operands[0]
        if instruction := _INSTRUCTIONS[op.inputs[0].dtype.kind].get(op.name):
            return self.add(result_type, f"{instruction} {first}, {operands[1].name}")
        match op.name:
            case "fma" | "function":
                suffix = (f"v{op.lanes}" if op.lanes > 1 else "") + f"f{8 * op.dtype.itemsize}"
                return self.call(f"llvm.{op.detail or 'fmuladd'}.{suffix}", result_type, *operands)
            case "neg" if op.dtype.kind == "f":
                return self.add(result_type, f"fneg {first}")
            case "neg":
                return self.add(result_type, f"sub {result_type} zeroinitializer, {first.name}")
            case "not":
                return self.add(result_type, f"xor {first}, {_constant(-1, op.dtype, op.lanes).name}")
            case "select":
                return self.add(result_type, f"select {first}, {operands[1]}, {operands[2]}")
            case "cast":
                return self.convert(_conversion(op.inputs[0].dtype, op.dtype), first, result_type)
            case "bitcast":
                return self.convert("bitcast", first, result_type)
            case "ramp":
                if op.lanes == 1:
                    return first
                return self.add(result_type, f"add {first}, {_vector(range(op.lanes), INT).name}")
            case "pack":
                return self.convert("zext", self.convert("bitcast", first, f"i{op.inputs[0].lanes}"), result_type)
            case "get":
                return self.add(result_type, f"load {result_type}, {first}")
            case "atomic":
                word = self.place(first, operands[1], op.dtype)
                return self.add(result_type, f"atomicrmw {op.detail} {word}, {operands[2]} acq_rel")
        raise TypeError(f"a CPU cannot apply '{op.name}' to {op.inputs[0].dtype}")

    def jump(self, to: str, go_on_in: str) -> None:
        self.lines += [f"br label %{to}", f"{go_on_in}:"]

    def write(self, block: list[Value]) -> None:
        for op in block:
            match op.name:
                case "store":
                    self.store(op)
                case "set":
                    variable, number = op.inputs
                    self.lines.append(f"store {self.operand(number, op.lanes)}, {self.results[variable]}")
                case "if":
                    yes, no, after = self.fresh("yes"), self.fresh("no"), self.fresh("after")
                    self.lines += [f"br {self.operand(op.inputs[0])}, label %{yes}, label %{no}", f"{yes}:"]
                    self.write(op.blocks[0])
                    self.jump(after, go_on_in=no)
                    self.write(op.blocks[1])
                    self.jump(after, go_on_in=after)
                case "repeat":
                    top = self.fresh("top")
                    self.jump(top, go_on_in=top)
                    self.write(op.blocks[0])
                    self.jump(top, go_on_in=self.fresh("unreached"))
                case "block" if op.detail is not None:
                    self.call_separately(op.blocks[0], op.detail)
                case "block":
                    after = self.ends[op] = self.fresh("after")
                    self.write(op.blocks[0])
                    self.jump(after, go_on_in=after)
                case "leave":
                    self.jump(self.ends[op.detail], go_on_in=self.fresh("unreached"))
                case _:
                    self.results[op] = self.operation(op)

    def call_separately(self, block: list[Value], name: str) -> None:
        """Make a named block a function of its own, which has all the registers to itself."""
        inside = dict.fromkeys(operations_in(block))
        parameters = dict.fromkeys(self.parameters)
        for op in inside:
            for value in op.inputs:
                if not value.steady and value not in inside:
                    parameters[value] = None
        self.module.parts += 1
        unique_name = f"{name}.{self.module.parts}"
        _FunctionPrinter(self.module, list(parameters)).define(block, unique_name, internal=True)
        arguments = ", ".join(str(self.results[value]) for value in parameters)
        self.lines.append(f"call void @{unique_name}({arguments})")


def llvm_text(function: Function, name: str, triple: str) -> str:
    """Return a module in which the kernel is the function `name`. `triple` is LLVM's name for the platform."""
    module = _Module(is_x86=triple.startswith("x86_64"))
    _FunctionPrinter(module, function.parameters).define(function.body, name, internal=False)
    return "\n".join([f'target triple = "{triple}"', *module.functions, *module.declarations.values(), "!0 = !{}", ""])
