"""Convolutions, as the product of the kernel with a view of all windows."""

from collections.abc import Sequence
from typing import Any

from ..arrays import Array
from ..fusion import settle
from ..scalars import constant
from .reductions import product
from .shapes import padded
from .table import Type, rule


@rule("conv_general_dilated", implied=("preferred_element_type",))
def _convolution(
    out: Type,
    x: Array,
    kernel: Array,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    precision: Any,
) -> Array:
    """Convolve, with each array turned to have its batch, its channels, and then space."""
    x, kernel, order = *map(Array.transposed, (x, kernel), dimension_numbers), dimension_numbers[2]
    (batch, outputs, *space), (_, inputs, *taps) = (out.shape[i] for i in order), kernel.shape
    if not (x.size and kernel.size and all(out.shape)):
        return Array.full(out.shape, constant(0, out.dtype))
    widths = [(0, 0, 0)] * 2 + [(*x, n - 1) for x, n in zip(padding, lhs_dilation, strict=True)]
    pairs = zip(x.shape, widths, strict=True)
    shape = tuple(n + low + high + (n - 1) * between for n, (low, high, between) in pairs)
    zero = Array.full((), constant(0, x.dtype))
    x = padded(Type(shape, x.dtype), x, zero, padding_config=widths)
    settle(x)

    groups, (per_batch, per_channel, *steps) = feature_group_count * batch_group_count, x.strides
    per_group = per_batch * batch if batch_group_count > 1 else per_channel * inputs
    apart, within = (
        [a * b for a, b in zip(steps, n, strict=True)] for n in (window_strides, rhs_dilation)
    )
    windows = x.view(
        (groups, batch, *space, inputs, *taps), (per_group, per_batch, *apart, per_channel, *within)
    )
    own = outputs // groups
    kernel = kernel.view((groups, own, inputs, *taps), (own * kernel.strides[0], *kernel.strides))
    summed = range(2 + len(space), windows.ndim), range(2, kernel.ndim)
    found = product(
        Type((groups, batch, *space, own), out.dtype),
        windows,
        kernel,
        dimension_numbers=(summed, ([0], [0])),
        precision=precision,
    )
    settle(found)
    found = found.transposed([1, 0, found.ndim - 1, *range(2, found.ndim - 1)])
    return found.reshaped((batch, outputs, *space)).transposed(
        list(map(order.index, range(x.ndim)))
    )
