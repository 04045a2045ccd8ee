"""A numba type for a vector of numbers, with Python's operators.

numba's loop vectoriser gives up on long loops, and leaves scalar remainders that round differently.
With explicit vectors every cell takes the same instructions, which LLVM picks for the CPU at hand.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


class Lanes(types.Type):
    """`count` values of the numba scalar type `dtype`."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")

    @property
    def llvm(self) -> Any:
        if isinstance(self.dtype, types.Float):
            return ir.VectorType(ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType(), self.count)
        return ir.VectorType(ir.IntType(getattr(self.dtype, "bitwidth", 1)), self.count)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


# Each operator's instruction for floats and for unsigned integers. Floats are strict IEEE, and
# fuse only through `fma`.
_ARITHMETIC = {"add": ("fadd", "add"), "sub": ("fsub", "sub"), "mul": ("fmul", "mul"), "truediv": ("fdiv", "")}
_ARITHMETIC |= {"and_": ("", "and_"), "or_": ("", "or_"), "xor": ("", "xor")}
_ARITHMETIC |= {"lshift": ("", "shl"), "rshift": ("", "lshr")}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def element_at(builder: Any, address: Any, element: Any, index: Any) -> Any:
    """Return a pointer to an element. `address` is an integer or a pointer."""
    convert = builder.inttoptr if isinstance(address.type, ir.IntType) else builder.bitcast
    return builder.gep(convert(address, element.as_pointer()), [index])


class Vector:
    """A vector while its code is being generated. Operators on it emit instructions."""

    def __init__(self, builder: Any, type_: Lanes, value: Any) -> None:
        self.builder, self.type, self.value = builder, type_, value
        self.is_float = isinstance(type_.dtype, types.Float)

    @classmethod
    def of(cls, context: Any, builder: Any, wanted: Lanes, given: Any, value: Any) -> "Vector":
        """Wrap an argument of numba type `given`, spreading a scalar over all lanes."""
        if isinstance(given, Lanes):
            return cls(builder, given, value)
        return cls.spread(builder, wanted, context.cast(builder, value, given, wanted.dtype))

    @classmethod
    def spread(cls, builder: Any, lanes: Lanes, scalar: Any) -> "Vector":
        first = builder.insert_element(lanes.llvm(None), scalar, ir.IntType(32)(0))
        return cls(builder, lanes, first).shuffle([0] * lanes.count)

    @classmethod
    def load(cls, builder: Any, lanes: Lanes, address: Any, index: Any) -> "Vector":
        place = element_at(builder, address, lanes.llvm.element, index)
        return cls(builder, lanes, builder.load(builder.bitcast(place, lanes.llvm.as_pointer()), align=4))

    def store(self, address: Any, index: Any) -> None:
        place = element_at(self.builder, address, self.type.llvm.element, index)
        self.builder.store(self.value, self.builder.bitcast(place, self.type.llvm.as_pointer()), align=4)

    def new(self, value: Any, dtype: Any = None) -> "Vector":
        return Vector(self.builder, Lanes(dtype or self.type.dtype, value.type.count), value)

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        return self.new(ir.Constant(self.type.llvm, [self.type.llvm.element(other)] * self.type.count))

    def apply(self, name: str, other: "Vector | float") -> "Vector":
        left, right, builder = self.value, self.like(other).value, self.builder
        if name in _COMPARISONS:
            floats = builder.fcmp_unordered if name == "ne" else builder.fcmp_ordered
            compare = floats if self.is_float else builder.icmp_unsigned
            return self.new(compare(_COMPARISONS[name], left, right), types.boolean)
        if self.is_float:
            return self.new(getattr(builder, _ARITHMETIC[name][0])(left, right))
        return self.new(getattr(builder, _ARITHMETIC[name][1])(left, right))

    def __neg__(self) -> "Vector":
        return self.new(self.builder.fneg(self.value))

    def __invert__(self) -> "Vector":
        return self.apply("xor", 1)

    def fma(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        """self × factor + term, with one rounding on a CPU that can fuse them."""
        return self.llvm_function("fmuladd", self.like(factor), self.like(term))

    def any(self) -> Any:
        """Return whether this mask is set in any lane, as a scalar."""
        word = ir.IntType(self.type.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(self.value, word), word(0))

    def choose(self, yes: "Vector | float", no: "Vector | float") -> "Vector":
        """Pick by this mask. At least one of the two choices is a vector."""
        model = yes if isinstance(yes, Vector) else no
        assert isinstance(model, Vector)
        return model.new(self.builder.select(self.value, model.like(yes).value, model.like(no).value))

    def shuffle(self, order: list[int], other: "Vector | None" = None) -> "Vector":
        """Pick lanes by number, from this vector followed by `other`."""
        indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
        return self.new(self.builder.shuffle_vector(self.value, (other or self).value, indices))

    def bits_as(self, dtype: Any) -> "Vector":
        return self.new(self.builder.bitcast(self.value, Lanes(dtype, self.type.count).llvm), dtype)

    def to(self, dtype: Any) -> "Vector":
        """Convert each value. Integers become floats as signed numbers, which every CPU does fast."""
        if dtype == self.type.dtype:
            return self
        wider = dtype.bitwidth > self.type.dtype.bitwidth
        if isinstance(dtype, types.Float):
            name = ("fpext" if wider else "fptrunc") if self.is_float else "sitofp"
        else:
            name = "zext" if wider else "trunc"
        return self.new(getattr(self.builder, name)(self.value, Lanes(dtype, self.type.count).llvm), dtype)

    def llvm_function(self, name: str, *others: "Vector") -> "Vector":
        signature = ir.FunctionType(self.type.llvm, [self.type.llvm] * (1 + len(others)))
        full_name = f"llvm.{name}.v{self.type.count}f{self.type.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, full_name)
        return self.new(self.builder.call(function, [self.value, *(other.value for other in others)]))


def _register(name: str, function: Callable[..., Any]) -> None:
    """Make `function`, an operator, work on Lanes in numba code."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            vectors = {side for side in (left, right) if isinstance(side, Lanes)}
            if len(vectors) != 1:
                return None
            (lanes,) = vectors
            return Lanes(types.boolean, lanes.count) if name in _COMPARISONS else lanes

        return result

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = next(given for given in signature.args if isinstance(given, Lanes))
        left, right = (Vector.of(context, builder, lanes, *arg) for arg in zip(signature.args, args, strict=True))
        return left.apply(name, right).value

    for pair in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(function, *pair)(lower)


OPERATORS: dict[str, Callable[..., Any]] = {}  # the methods behind Python's operators on a Vector
for _name in [*_ARITHMETIC, *_COMPARISONS]:
    _register(_name, getattr(operator, _name))
    _dunder = _name.rstrip("_")
    OPERATORS[f"__{_dunder}__"] = lambda self, other, name=_name: self.apply(name, other)
    if _name in _ARITHMETIC:
        _register(_name, getattr(operator, f"i{_dunder}"))
        OPERATORS[f"__r{_dunder}__"] = lambda self, other, name=_name: self.like(other).apply(name, self)
for _name, _method in OPERATORS.items():
    setattr(Vector, _name, _method)
