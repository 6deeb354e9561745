"""JAX's operations on arrays, as NumPy functions. They follow XLA where the two libraries differ.

Each function can be pickled, so that the command can keep a whole program between runs.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...._arrays import Shape

Operation = Callable[..., Any]

_UFUNCS: dict[str, Operation] = {
    "abs": np.abs,
    "acos": np.arccos,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "copy": np.asarray,
    "cos": np.cos,
    "cosh": np.cosh,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "tan": np.tan,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}
ELEMENTWISE = frozenset(_UFUNCS).union(
    ["clamp", "convert_element_type", "div", "erf", "integer_pow", "pow", "rem", "round", "rsqrt", "select_n", "sign"]
)
"""The operations whose functions broadcast their inputs."""
_REDUCTIONS = {
    "reduce_and": np.bitwise_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.bitwise_or,
    "reduce_prod": np.multiply,
    "reduce_sum": np.add,
}


def operation_for(name: str, parameters: dict[str, Any], inputs: Sequence[Any], output: Any) -> Operation | None:
    """The function for one of JAX's primitives, if it has one, given the types of its inputs and first output."""
    partial, shape, dtype = functools.partial, output.shape, output.dtype
    if name in _UFUNCS:
        return _UFUNCS[name] if parameters.get("out_dtype") is None else None
    if name in _REDUCTIONS and (inputs[0].size or _REDUCTIONS[name].identity is not None):
        return partial(_REDUCTIONS[name].reduce, axis=tuple(parameters["axes"]), dtype=dtype)
    match name:
        case "reshape" if parameters["dimensions"] is None:
            return operator.methodcaller("reshape", shape)
        case "select_n":
            return _where if inputs[0].dtype == bool and len(inputs) == 3 else _choose
        case "convert_element_type":
            saturates = inputs[0].dtype.kind == "f" and dtype.kind in "iu"
            return partial(_to_integer, dtype) if saturates else partial(np.asarray, dtype=dtype)
        case "div":
            return np.divide if dtype.kind == "f" else _integer_quotient
        case "rem":
            return np.fmod if dtype.kind == "f" else _integer_remainder
        case "integer_pow":
            return np.square if parameters["y"] == 2 else partial(_integer_power, parameters["y"])
        case "pow":
            return partial(np.power, dtype=dtype)
        case "rsqrt":
            return _reciprocal_root
        case "sign":
            return _sign if dtype.kind == "f" else np.sign
        case "round":
            return np.rint if parameters["rounding_method"].name == "TO_NEAREST_EVEN" else None
        case "erf":
            return _erf
        case "clamp":
            return _clamp
        case "iota":
            return partial(_iota, shape, parameters["dimension"], dtype)
        case "transpose":
            return operator.methodcaller("transpose", parameters["permutation"])
        case "rev":
            return partial(np.flip, axis=tuple(parameters["dimensions"]))
        case "concatenate":
            return partial(_join, np.concatenate, parameters["dimension"])
        case "stack":
            return partial(_join, np.stack, parameters["axis"])
        case "split":
            return partial(np.split, indices_or_sections=np.cumsum(parameters["sizes"])[:-1], axis=parameters["axis"])
        case "unstack":
            return partial(np.moveaxis, source=parameters["axis"], destination=0)
        case "pad" if all(low >= 0 and high >= 0 for low, high, _ in parameters["padding_config"]):
            ranges = zip(shape, parameters["padding_config"])
            return partial(_pad, shape, tuple(slice(low, size - high, gap + 1) for size, (low, high, gap) in ranges))
        case "dynamic_slice":
            return partial(_dynamic_slice, shape)
        case "dynamic_update_slice":
            return _dynamic_update_slice
        case "argmax" | "argmin":
            return partial(_extreme_place, getattr(np, name), parameters["axes"][0], dtype)
        case "cumsum" if not parameters["reverse"]:
            return partial(np.cumsum, axis=parameters["axis"], dtype=dtype)
        case "dot_general":
            return partial(_product, _product_axes(parameters["dimension_numbers"], *inputs), dtype)
        case "gather" if parameters["mode"].name != "ONE_HOT":
            fill = parameters["fill_value"] if parameters["mode"].name == "FILL_OR_DROP" else None
            return partial(_gather, *parameters["dimension_numbers"], parameters["slice_sizes"], shape, fill)
    return None


def spread(shape: Shape, array: np.ndarray) -> np.ndarray:
    """Broadcast an array. At these sizes a copy is quicker than `np.broadcast_to`."""
    result = np.empty(shape, array.dtype)
    result[...] = array
    return result


def _where(condition: np.ndarray, if_false: np.ndarray, if_true: np.ndarray) -> np.ndarray:
    return np.where(condition, if_true, if_false)


def _choose(index: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(index, cases, mode="clip")


def _to_integer(dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    """XLA turns NaN into zero, and a number that is out of range into the nearest limit."""
    limits = np.iinfo(dtype)
    inside = np.where((array > limits.min) & (array < limits.max), array, 0).astype(dtype)
    beyond = np.where(array > 0, dtype.type(limits.max), dtype.type(limits.min))
    return np.where((array <= limits.min) | (array >= limits.max), beyond, inside)


def _integer_quotient(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """XLA rounds towards zero, and sets every bit where the divisor is zero."""
    return np.where(divisor == 0, ~np.zeros_like(dividend), (dividend - np.fmod(dividend, divisor)) // divisor)


def _integer_remainder(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return np.where(divisor == 0, dividend, np.fmod(dividend, divisor))


def _integer_power(exponent: int, array: np.ndarray) -> np.ndarray:
    return array**exponent if exponent >= 0 else 1 / array**-exponent


def _reciprocal_root(array: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(array)


def _sign(array: np.ndarray) -> np.ndarray:
    """XLA keeps the sign of a zero."""
    return np.copysign(np.sign(array), array)


def _erf(array: np.ndarray) -> np.ndarray:
    """SciPy has this, but takes longer to import than a small batch takes to solve."""
    return np.array([math.erf(value) for value in array.flat], array.dtype).reshape(array.shape)


def _clamp(lowest: np.ndarray, array: np.ndarray, highest: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(array, lowest), highest)


def _iota(shape: Shape, axis: int, dtype: Any) -> np.ndarray:
    return np.broadcast_to(_along(axis, shape[axis], len(shape)).astype(dtype), shape)


def _along(axis: int, size: int, rank: int) -> np.ndarray:
    """The numbers from zero to `size`, laid along one of `rank` axes."""
    return np.arange(size).reshape([size if each == axis else 1 for each in range(rank)])


def _join(function: Operation, axis: int, *arrays: np.ndarray) -> np.ndarray:
    return function(arrays, axis)


def _pad(shape: Shape, inside: tuple[slice, ...], array: np.ndarray, value: np.ndarray) -> np.ndarray:
    result = np.full(shape, value, array.dtype)
    result[inside] = array
    return result


def _window(whole: Shape, part: Shape, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    """XLA moves a window that would reach past an end until it fits."""
    fitted = [max(0, min(int(start), size - length)) for start, size, length in zip(starts, whole, part)]
    return tuple([slice(start, start + length) for start, length in zip(fitted, part)])


def _dynamic_slice(shape: Shape, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return array[_window(array.shape, shape, starts)]


def _dynamic_update_slice(array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(array)
    result[_window(array.shape, update.shape, starts)] = update
    return result


def _extreme_place(function: Operation, axis: int, dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    return function(array, axis).astype(dtype)


def _product_axes(dimensions: Any, left: Any, right: Any) -> tuple[list[int], ...]:
    """The labels that `np.einsum` needs for the axes of the two factors of `dot_general`, and of its result."""
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    matched = dict(zip([*right_summed, *right_batch], [*left_summed, *left_batch]))
    left_axes = list(range(left.ndim))
    right_axes = [matched.get(axis, left.ndim + axis) for axis in range(right.ndim)]
    free = [axis for axis in left_axes + right_axes if axis not in matched.values()]
    return left_axes, right_axes, [*left_batch, *free]


def _product(axes: tuple[list[int], ...], dtype: np.dtype, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum(left.astype(dtype, copy=False), axes[0], right.astype(dtype, copy=False), axes[1], axes[2])


def _gather(
    offset_axes: Shape,
    collapsed_axes: Shape,
    indexed_axes: Shape,
    batching_axes: Shape,
    index_batching_axes: Shape,
    sizes: Shape,
    shape: Shape,
    fill: Any,
    array: np.ndarray,
    indices: np.ndarray,
) -> np.ndarray:
    """XLA's `gather`. A window that does not fit gives `fill`, or is moved until it fits if that is None."""
    rank, places, fits = len(shape), [np.zeros((), np.intp)] * array.ndim, np.True_
    index_axes = [axis for axis in range(rank) if axis not in offset_axes]
    for component, axis in enumerate(indexed_axes):
        start = np.expand_dims(indices[..., component], offset_axes).astype(np.intp)
        places[axis] = np.clip(start, 0, array.shape[axis] - sizes[axis])
        fits = fits & (places[axis] == start)
    for axis, index_axis in zip(batching_axes, index_batching_axes):
        places[axis] = _along(index_axes[index_axis], array.shape[axis], rank)
    window_axes = [axis for axis in range(array.ndim) if axis not in (*collapsed_axes, *batching_axes)]
    for axis, result_axis in zip(window_axes, offset_axes):
        places[axis] = places[axis] + _along(result_axis, sizes[axis], rank)
    result = np.broadcast_to(array[tuple(places)], shape)
    return result if fill is None else np.where(fits, result, array.dtype.type(fill))
