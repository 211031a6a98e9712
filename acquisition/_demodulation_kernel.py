"""Mixing, binning and filtering of raw codes in one pass."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

LANES = 8


_intrinsic: Any = intrinsic  # Its stub keeps the first argument, which callers do not pass.


@_intrinsic
def _weighted_sum(_: Any, codes: Any, i: Any, q: Any, stride: Any, table: Any, row: Any, rows: Any) -> Any:
    """Σ of `LANES` codes from `i` and as many from `q`, `stride` on each time, times rows of `table`.

    Written in portable vector instructions, since the compiler's own vectoriser leaves most of a sum as
    short as a bin to a scalar loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        codes, i, q, stride, table, row, rows = arguments
        codes = context.make_array(signature.args[0])(context, builder, codes).data
        table = context.make_array(signature.args[4])(context, builder, table).data
        code = context.get_data_type(signature.args[0].dtype)
        floats, whole = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

        def load(array: Any, index: Any, kind: Any) -> Any:
            address = builder.bitcast(builder.gep(array, [index]), kind.as_pointer())
            return builder.load(address, align=1, typ=kind)

        sums = [cgutils.alloca_once_value(builder, floats([0.0] * LANES)) for _ in range(4)]
        with cgutils.for_range(builder, rows) as loop:
            first_weight = builder.mul(builder.add(row, loop.index), row.type(4 * LANES))
            for half, start in enumerate((i, q)):
                raw = load(
                    codes, builder.add(start, builder.mul(loop.index, stride)), ir.VectorType(code, LANES)
                )
                values = builder.sitofp(builder.zext(raw, whole), floats)
                for part in (2 * half, 2 * half + 1):
                    weights = load(table, builder.add(first_weight, row.type(part * LANES)), floats)
                    term = builder.fmul(values, weights, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(sums[part]), term, flags=["contract"]), sums[part]
                    )

        def shuffled(first: Any, second: Any, lanes: range) -> Any:
            return builder.shuffle_vector(
                first, second, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
            )

        re, im = (builder.fadd(builder.load(sums[part]), builder.load(sums[part + 2])) for part in (0, 1))
        count = 2 * LANES
        while count > 2:  # Add neighbours until one real and one imaginary part are left.
            re = im = builder.fadd(shuffled(re, im, range(0, count, 2)), shuffled(re, im, range(1, count, 2)))
            count //= 2
        parts = [builder.extract_element(re, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    index = types.int64
    return types.UniTuple(types.float32, 2)(codes, index, index, index, table, index, index), generate


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def demodulate(
    codes: NDArray[Any],
    interleaved: bool,
    first_shot: int,
    places: NDArray[np.int64],
    factors: NDArray[np.complex128],
    table: NDArray[np.float32],
    out: NDArray[np.complex64],
) -> None:
    """Fill `out` (record, point).

    For each shot of the cycle and each window, `places` holds: start, length, count, first row of `table`,
    rows, and first column of `out`. `factors` holds: the first bin's phase, its turn from bin to bin, what
    0 V sums to, and the filter's pole.
    """
    records = len(out)
    samples = len(codes) // (2 * records)
    for record in range(records):
        shot = (first_shot + record) % len(places)
        for window in range(places.shape[1]):
            place, factor = places[shot, window], factors[shot, window]
            at, length, row, rows = record * samples + place[0], place[1], place[3], place[4]
            apart, stride = records * samples, LANES
            if interleaved:
                at, length, apart, stride = 2 * at, 2 * length, LANES, 2 * LANES
            phase, turn, zero, pole = factor[0], factor[1], factor[2], factor[3].real
            points, count = out[record, place[5] :], np.uint64(place[2])
            # The sums have a loop of their own, in which the processor can overlap several.
            for index in range(count):
                total = _weighted_sum(codes, at, at + apart, stride, table, row, rows)
                points[index], at = complex(total[0], total[1]), at + length
            re, im, phase = 0.0, 0.0, phase * (1 - pole)
            if count:
                value = (points[0] - zero) * factor[0]
                re, im = value.real, value.imag
            for index in range(count):
                value = (points[index] - zero) * phase
                re, im, phase = value.real + pole * re, value.imag + pole * im, phase * turn
                points[index] = complex(re, im)
