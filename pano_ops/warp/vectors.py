"""Two steps of the compiled loops that Numba cannot vectorise by itself, written as portable LLVM vectors.

Indices are into C-contiguous arrays taken as flat, and nothing checks them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SIDE = 4  # of the block that `block_sum` weighs


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Callers leave out the first argument, which Numba's own types do not say."""
    return intrinsic(definition)


def _vector(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    """A pointer to some neighbouring elements."""
    assert kind.layout == "C"
    data = context.make_array(kind)(context, builder, array).data
    element = context.get_data_type(kind.dtype)
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(element, lanes).as_pointer())


@_intrinsic
def copy_pair(typing: Any, source: Any, first: Any, target: Any, place: Any) -> Any:
    """``target[place : place + 2] = source[first : first + 2]``, as one load and one store."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (values, start, others, at), whole = arguments, ir.IntType(2 * source.dtype.bitwidth).as_pointer()
        origin = builder.bitcast(_vector(context, builder, source, values, start, 2), whole)
        goal = builder.bitcast(_vector(context, builder, target, others, at, 2), whole)
        builder.store(builder.load(origin, align=1), goal, align=1)
        return context.get_dummy_value()

    return types.void(source, types.uint64, target, types.uint64), emit


@_intrinsic
def block_sum(
    typing: Any, values: Any, first: Any, stride: Any, across: Any, col: Any, down: Any, row: Any
) -> Any:
    """The block of ``values`` from ``first``, weighed by ``across[col:]`` and ``down[row:]``."""
    kind, is_float = values.dtype, isinstance(values.dtype, types.Float)
    exact = types.float32 if kind == types.float32 or kind.bitwidth <= 16 else types.float64

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pixels, index, step = arguments[:3]
        wide = ir.VectorType(context.get_value_type(exact), SIDE)

        def lanes(vector: Any, *order: int) -> Any:
            return builder.shuffle_vector(
                vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), SIDE), order)
            )

        def weights(table: Any, array: Any, at: Any) -> Any:
            loaded = builder.load(_vector(context, builder, table, array, at, SIDE), align=1)
            return loaded if exact == types.float32 else builder.fpext(loaded, wide)

        by_row, total, fused = weights(down, *arguments[5:]), None, ("contract",)
        for line in range(SIDE):
            loaded = builder.load(_vector(context, builder, values, pixels, index, SIDE), align=1)
            if not is_float:
                loaded = (builder.sitofp if kind.signed else builder.uitofp)(loaded, wide)
            part = builder.fmul(loaded, lanes(by_row, *[line] * SIDE), flags=fused)
            total = part if total is None else builder.fadd(total, part, flags=fused)
            index = builder.add(index, step)
        total = builder.fmul(total, weights(across, *arguments[3:5]))
        total = builder.fadd(total, lanes(total, 2, 3, 0, 1))
        total = builder.fadd(total, lanes(total, 1, 0, 3, 2))
        return builder.extract_element(total, ir.IntType(32)(0))

    index = types.uint64
    return exact(values, index, index, across, index, down, index), emit
