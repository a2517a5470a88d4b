"""Steps of the compiled loops that Numba cannot write by itself, in portable LLVM.

Indices are into C-contiguous arrays taken as flat, and nothing checks them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

SIDE = 4  # of the block that `block_sum` weighs
LANES = 8

_INT = ir.IntType(32)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Callers leave out the first argument, which Numba's own types do not say."""
    return intrinsic(definition)


def _vector(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    """A pointer to some neighbouring elements."""
    assert kind.layout == "C"
    data = context.make_array(kind)(context, builder, array).data
    element = context.get_data_type(kind.dtype)
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(element, lanes).as_pointer())


def _exact(kind: Any) -> Any:
    return types.float32 if kind == types.float32 or kind.bitwidth <= 16 else types.float64


def _lanes(builder: Any, vector: Any, *order: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _floats(builder: Any, kind: Any, vector: Any, wide: Any) -> Any:
    if isinstance(kind, types.Float):
        return vector if vector.type == wide else builder.fpext(vector, wide)
    return (builder.sitofp if kind.signed else builder.uitofp)(vector, wide)


def _rounded(builder: Any, vector: Any, whole: Any) -> Any:
    lanes, bits = whole.count, 32 if vector.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(vector.type, [vector.type])
    rint = cgutils.get_or_insert_function(builder.module, signature, f"llvm.rint.v{lanes}f{bits}")
    return builder.trunc(
        builder.fptosi(builder.call(rint, [vector]), ir.VectorType(ir.IntType(bits), lanes)), whole
    )


def _bilinear(lanes: int) -> Callable[..., Any]:
    def definition(
        typing: Any,
        values: Any,
        stride: Any,
        at: Any,
        right: Any,
        down: Any,
        first: Any,
        out: Any,
        place: Any,
    ) -> Any:
        """Between the four ``values`` from each of ``at[first:]``, into ``out[place:]`` of the same type."""
        kind = values.dtype
        assert out.dtype == kind and right.dtype == down.dtype == types.float32

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pixels, step, places, rights, downs, start, target, goal = arguments
            own, wide = (ir.VectorType(context.get_data_type(one), lanes) for one in (kind, _exact(kind)))
            pair, origins = ir.IntType(2 * kind.bitwidth), []
            for lane in range(lanes):
                index = builder.load(
                    _vector(context, builder, at, places, builder.add(start, start.type(lane)), 1)
                )
                origins.append(builder.zext(builder.extract_element(index, _INT(0)), start.type))

            def mixed(low: Any, high: Any, shares: Any) -> Any:
                loaded = builder.load(_vector(context, builder, right, shares, start, lanes), align=1)
                share, fused = _floats(builder, types.float32, loaded, wide), ("contract",)
                return builder.fadd(
                    low, builder.fmul(share, builder.fsub(high, low), flags=fused), flags=fused
                )

            def along_row(offset: Any) -> Any:
                # Two neighbours are one load, and they stay in registers.
                pairs = ir.Constant(ir.VectorType(pair, lanes), None)
                row = _vector(context, builder, values, pixels, offset, 1)
                row = builder.bitcast(row, own.element.as_pointer())
                for lane, origin in enumerate(origins):
                    both = builder.load(
                        builder.bitcast(builder.gep(row, [origin]), pair.as_pointer()), align=1
                    )
                    pairs = builder.insert_element(pairs, both, _INT(lane))
                pairs = builder.bitcast(pairs, ir.VectorType(own.element, 2 * lanes))
                sides = (_lanes(builder, pairs, *range(side, 2 * lanes, 2)) for side in (0, 1))
                left, beside = (_floats(builder, kind, side, wide) for side in sides)
                return mixed(left, beside, rights)

            result = mixed(along_row(step.type(0)), along_row(step), downs)
            result = result if isinstance(kind, types.Float) else _rounded(builder, result, own)
            builder.store(result, _vector(context, builder, out, target, goal, lanes), align=1)
            return context.get_dummy_value()

        index = types.uint64
        return types.void(values, index, at, right, down, index, out, index), emit

    return _intrinsic(definition)


bilinear_lanes, bilinear_one = _bilinear(LANES), _bilinear(1)


@_intrinsic
def prefetch(typing: Any, values: Any, index: Any) -> Any:
    """Has the processor fetch an element into its cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.bitcast(
            _vector(context, builder, values, arguments[0], arguments[1], 1), ir.IntType(8).as_pointer()
        )
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        builder.call(fetch, [place, _INT(0), _INT(3), _INT(1)])  # data, to be read soon
        return context.get_dummy_value()

    return types.void(values, types.uint64), emit


@_intrinsic
def block_sum(
    typing: Any, values: Any, first: Any, stride: Any, across: Any, col: Any, down: Any, row: Any
) -> Any:
    """The block of ``values`` from ``first``, weighed by ``across[col:]`` and ``down[row:]``."""
    exact = _exact(values.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pixels, index, step = arguments[:3]
        wide = ir.VectorType(context.get_value_type(exact), SIDE)

        def weights(table: Any, array: Any, at: Any) -> Any:
            loaded = builder.load(_vector(context, builder, table, array, at, SIDE), align=1)
            return _floats(builder, table.dtype, loaded, wide)

        by_row, total, fused = weights(down, *arguments[5:]), None, ("contract",)
        for line in range(SIDE):
            loaded = builder.load(_vector(context, builder, values, pixels, index, SIDE), align=1)
            loaded = _floats(builder, values.dtype, loaded, wide)
            part = builder.fmul(loaded, _lanes(builder, by_row, *[line] * SIDE), flags=fused)
            total = part if total is None else builder.fadd(total, part, flags=fused)
            index = builder.add(index, step)
        total = builder.fmul(total, weights(across, *arguments[3:5]))
        total = builder.fadd(total, _lanes(builder, total, 2, 3, 0, 1))
        total = builder.fadd(total, _lanes(builder, total, 1, 0, 3, 2))
        return builder.extract_element(total, _INT(0))

    index = types.uint64
    return exact(values, index, index, across, index, down, index), emit
