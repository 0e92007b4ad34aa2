"""Pointers and vector registers for Numba, as wide as this processor's.

Numba's own vectorizer gives up on loops as short as a row of a tall block, so the kernels name their registers.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model


def _register_bytes() -> int:
    features = config.CPU_FEATURES
    features = (llvmlite.binding.get_host_cpu_features().flatten() if features is None else features).split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


REGISTER_BYTES = _register_bytes()
_INDEX = ir.IntType(32)


class Vectors(types.Type):
    """``count`` registers that hold consecutive numbers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.lanes = dtype, count, 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(f"Vectors({dtype}, {count})")

    @property
    def register(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType(), self.lanes)


@register_model(Vectors)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vectors) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.register, kind.count))


def _built(builder: Any, kind: Vectors, register: Callable[[int], Any]) -> Any:
    return cgutils.pack_array(builder, [register(i) for i in range(kind.count)])


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, lanes), None))


def _place(builder: Any, kind: Vectors, start: Any, i: int) -> Any:
    return builder.bitcast(builder.gep(start, [_INDEX(i * kind.lanes)]), kind.register.as_pointer())


def _mask(builder: Any, kind: Vectors, count: Any) -> Any:
    """Which lanes of the last register lie among the first ``count`` numbers."""
    index = ir.IntType(kind.dtype.bitwidth)
    numbers = [(kind.count - 1) * kind.lanes + lane for lane in range(kind.lanes)]
    limit = _splat(builder, builder.trunc(count, index), kind.lanes)
    return builder.icmp_signed("<", ir.Constant(ir.VectorType(index, kind.lanes), numbers), limit)


def _call(builder: Any, name: str, kind: Vectors, result: Any, arguments: list[Any]) -> Any:
    name = name.format(f"v{kind.lanes}f{kind.dtype.bitwidth}")
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """``address`` as a pointer to the numbers of the array, pointer or NumPy type ``like``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(types.int64, like), emit


@intrinsic
def address_of(_: Any, start: Any) -> Any:
    return types.int64(start), lambda context, builder, signature, values: builder.ptrtoint(values[0], ir.IntType(64))


@intrinsic
def keep(_: Any, array: Any) -> Any:
    """Use ``array`` here, so that Numba does not free it earlier, while only pointers to it are in use."""
    return types.void(array), lambda *_: None


@intrinsic
def at(_: Any, start: Any, offset: Any) -> Any:
    return start(start, types.int64), lambda context, builder, signature, values: builder.gep(values[0], [values[1]])


@intrinsic(prefer_literal=True)
def zeros(_: Any, like: Any, count: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = Vectors(like.dtype, count.literal_value)
    return kind(like, count), lambda context, builder, signature, values: context.get_constant_null(kind)


@intrinsic
def length(_: Any, kind: Any) -> Any:
    return types.int64(kind), lambda context, *_: context.get_constant(types.int64, kind.count * kind.lanes)


@intrinsic
def load(_: Any, start: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _built(builder, kind, lambda i: builder.load(_place(builder, kind, values[0], i), align=4))

    return kind(start, kind), emit


@intrinsic
def load_first(_: Any, start: Any, kind: Any, count: Any) -> Any:
    """`load`, with the last register read only as far as the first ``count`` numbers reach, and zero beyond."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def register(i: int) -> Any:
            place = _place(builder, kind, values[0], i)
            if i < kind.count - 1:
                return builder.load(place, align=4)
            arguments = [place, _INDEX(4), _mask(builder, kind, values[2]), ir.Constant(kind.register, None)]
            return _call(builder, "llvm.masked.load.{}.p0", kind, kind.register, arguments)

        return _built(builder, kind, register)

    return kind(start, kind, types.int64), emit


@intrinsic
def store(_: Any, start: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i in range(kind.count):
            builder.store(builder.extract_value(values[1], i), _place(builder, kind, values[0], i), align=4)

    return types.void(start, kind), emit


@intrinsic
def store_first(_: Any, start: Any, kind: Any, count: Any) -> Any:
    """The counterpart of `load_first`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i in range(kind.count):
            register, place = builder.extract_value(values[1], i), _place(builder, kind, values[0], i)
            if i < kind.count - 1:
                builder.store(register, place, align=4)
            else:
                arguments = [register, place, _INDEX(4), _mask(builder, kind, values[2])]
                _call(builder, "llvm.masked.store.{}.p0", kind, ir.VoidType(), arguments)

    return types.void(start, kind, types.int64), emit


@intrinsic
def fma(_: Any, factor: Any, kind: Any, addend: Any) -> Any:
    """factor · x + addend, for a factor that is a number or registers."""
    scalar = not isinstance(factor, Vectors)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def register(i: int) -> Any:
            first = _splat(builder, values[0], kind.lanes) if scalar else builder.extract_value(values[0], i)
            arguments = [first, *(builder.extract_value(value, i) for value in values[1:])]
            return _call(builder, "llvm.fmuladd.{}", kind, kind.register, arguments)

        return _built(builder, kind, register)

    return kind(kind.dtype if scalar else kind, kind, kind), emit


def _entrywise(operation: str) -> Any:
    @intrinsic
    def apply(_: Any, kind: Any, other: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            combine = getattr(builder, operation)
            return _built(builder, kind, lambda i: combine(*(builder.extract_value(x, i) for x in values)))

        return kind(kind, kind), emit

    return apply


add, sub = _entrywise("fadd"), _entrywise("fsub")


@intrinsic
def total(_: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = builder.extract_value(values[0], 0)
        for i in range(1, kind.count):
            result = builder.fadd(result, builder.extract_value(values[0], i))
        number = builder.extract_element(result, _INDEX(0))
        for lane in range(1, kind.lanes):
            number = builder.fadd(number, builder.extract_element(result, _INDEX(lane)))
        return number

    return kind.dtype(kind), emit


@intrinsic
def prefetch(_: Any, start: Any) -> Any:
    """Ask for a cache line. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [builder.bitcast(values[0], cgutils.voidptr_t), _INDEX(0), _INDEX(2), _INDEX(1)]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)

    return types.void(start), emit
