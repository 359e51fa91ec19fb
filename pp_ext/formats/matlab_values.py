"""MATLAB's operators, functions and indexing on its values.

A number or matrix is a 2-D array of floats or booleans, text is a `str`, a cell array is a flat list, and a struct
is a dict. Whatever cannot be done raises `ValueError` with the cause.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

MAX_ELEMENTS = 30_000_000  # The largest public case has a matrix of 2.6 million.

Subscript = np.ndarray | None  # None stands for ":"

_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "floor", "ceil", "sign", "isinf", "isnan")
} | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "deg2rad": np.deg2rad,
    "rad2deg": np.rad2deg,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "any": np.any,
    "all": np.all,
    "min": np.nanmin,
    "max": np.nanmax,
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}


def matrix(value: Any) -> np.ndarray:
    if isinstance(value, float | int | np.generic):
        return np.array([[value]], bool if isinstance(value, bool | np.bool_) else float)
    if not isinstance(value, np.ndarray):
        kind = "text" if isinstance(value, str) else "a cell array" if isinstance(value, list) else "a struct"
        raise ValueError(f"{kind} stands where a number is needed")
    return value


def floats(value: Any) -> np.ndarray:
    return matrix(value).astype(float, copy=False)


def scalar(value: Any) -> float:
    if matrix(value).size != 1:
        raise ValueError("a matrix stands where one number is needed")
    return float(matrix(value).item())


def is_true(value: Any) -> bool:
    return bool(matrix(value).size and matrix(value).all())


def check_size(rows: float, columns: float = 1) -> None:
    if not max(rows, 1) * max(columns, 1) <= MAX_ELEMENTS:
        raise ValueError(f"the matrix would be larger than the limit of {MAX_ELEMENTS:,} numbers")


def operate(operator: str, left: Any, right: Any) -> np.ndarray:
    left, right = floats(left), floats(right)
    if operator in ("*", "/", "^"):
        by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
        if not by_element[operator]:
            raise ValueError(f"{operator!r} between matrices is not supported; '.{operator}' works element by element")
        operator = "." + operator
    return _broadcast(_OPERATORS[operator], left, right)


def _broadcast(function: Callable[..., np.ndarray], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise ValueError(f"the sizes {left.shape} and {right.shape} do not match")
    check_size(*np.maximum(left.shape, right.shape))
    return function(left, right)


def span(bounds: list[Any]) -> np.ndarray:
    """first:last or first:step:last"""
    first, *steps, last = map(scalar, bounds)
    if len(steps) > 1:
        raise ValueError("a range has at most three parts")
    step = steps[0] if steps else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    check_size(count)
    return first + step * np.arange(int(count))[None, :]


def concatenate(values: list[Any], axis: int) -> Any:
    if values and axis == 1 and all(isinstance(value, str) for value in values):
        check_size(sum(map(len, values)))
        return "".join(values)
    if len(values) == 1:
        return values[0]
    blocks = [block for block in map(matrix, values) if block.size]
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise ValueError("the parts of this matrix differ in size")
    check_size(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def call(name: str, arguments: list[Any]) -> Any:
    if name == "struct" and len(arguments) % 2 == 0 and all(isinstance(key, str) for key in arguments[::2]):
        return dict(zip(arguments[::2], arguments[1::2], strict=True))
    match name, [floats(argument) for argument in arguments if not isinstance(argument, str)]:
        case _, numbers if len(numbers) < len(arguments):
            pass
        case _, [] if name in _CONSTANTS:
            return matrix(_CONSTANTS[name])
        case _, [x] if name in _ELEMENTWISE:
            result = _ELEMENTWISE[name](x)
            if (np.isnan(result) & ~np.isnan(x)).any():
                raise ValueError(f"{name} has no real value here")
            return result
        case _, [x] if name in _REDUCTIONS and x.size:
            return _REDUCTIONS[name](x, axis=int(len(x) == 1), keepdims=True)
        case "min" | "max", [x, y]:
            return _broadcast(np.fmin if name == "min" else np.fmax, x, y)
        case "find", [x]:
            found = np.flatnonzero(x.T) + 1.0
            return found[None, :] if len(x) == 1 else found[:, None]
        case "size", [x]:
            return np.array([x.shape], float)
        case "size", [x, axis] if scalar(axis) in (1, 2):
            return matrix(x.shape[int(scalar(axis)) - 1])
        case "length" | "numel" | "isempty", [x]:
            return matrix({"length": max(x.shape) if x.size else 0, "numel": x.size, "isempty": not x.size}[name])
        case "zeros" | "ones", [rows, *others] if len(others) < 2:
            height, width = max(scalar(rows), 0), max(scalar(others[0] if others else rows), 0)
            check_size(height, width)
            return np.full((int(height), int(width)), float(name == "ones"))
    raise ValueError(f"{name!r} is neither a variable nor a function that is supported with these arguments")


def positions(subscript: Subscript, length: int, may_grow: bool = False) -> np.ndarray:
    """Zero-based positions along an axis of this length."""
    if subscript is None:
        return np.arange(length)
    chosen = np.flatnonzero(subscript.T) + 1 if subscript.dtype == bool else subscript.ravel("F")
    bad = ~((chosen >= 1) & (chosen <= (MAX_ELEMENTS if may_grow else length)) & (chosen == np.floor(chosen)))
    if bad.any():
        raise ValueError(f"the index {chosen[bad][0]:g} is not a whole number from 1 to {length}")
    return chosen.astype(np.intp) - 1


def select(source: np.ndarray, subscripts: list[Subscript]) -> np.ndarray:
    if len(subscripts) == 1:
        (subscript,) = subscripts
        chosen = source.T.flat[positions(subscript, source.size)]
        if subscript is None:
            return chosen[:, None]
        if 1 in source.shape and source.size > 1 and 1 in subscript.shape:
            return chosen[None, :] if len(source) == 1 else chosen[:, None]
        if subscript.dtype == bool:
            return chosen[None, :] if len(subscript) == 1 else chosen[:, None]
        return chosen.reshape(subscript.shape, order="F")
    rows, columns = _rows_and_columns(source, subscripts, may_grow=False)
    return source[np.ix_(rows, columns)]


def store(target: np.ndarray, subscripts: list[Subscript], value: np.ndarray) -> np.ndarray:
    """Assign in place, or in a copy that has grown to hold the subscripts."""
    if target.dtype != value.dtype:
        target = floats(target)
    if len(subscripts) == 1 and min(target.shape) > 1:
        columns, rows = np.divmod(positions(subscripts[0], target.size), len(target))
        if value.size not in (1, len(rows)):
            raise ValueError(f"{value.size} values do not fit {len(rows)} places")
        target[rows, columns] = value.ravel("F")
        return target
    rows, columns = _rows_and_columns(target, subscripts, may_grow=True)
    shape = len(rows), len(columns)
    both_vectors = 1 in shape and 1 in value.shape and value.size == len(rows) * len(columns)
    if not (value.size == 1 or value.shape == shape or both_vectors or value.size == min(shape) == 0):
        raise ValueError(f"values of size {value.shape} do not fit a place of size {shape}")
    if min(shape) == 0:
        return target
    needed = np.maximum(target.shape, (rows.max() + 1, columns.max() + 1))
    if tuple(needed) != target.shape:
        check_size(*needed)
        target = np.pad(target, [(0, extra) for extra in needed - target.shape])
    target[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return target


def delete(target: np.ndarray, subscripts: list[Subscript]) -> np.ndarray:
    """target(rows, :) = [] or target(:, columns) = []"""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise ValueError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(target, positions(subscripts[axis], target.shape[axis]), axis)


def _rows_and_columns(source: np.ndarray, subscripts: list[Subscript], may_grow: bool) -> list[np.ndarray]:
    if len(subscripts) == 1:
        subscripts = [subscripts[0], matrix(1)] if len(source) > 1 else [matrix(1), subscripts[0]]
    if len(subscripts) != 2:
        raise ValueError("a matrix takes one or two subscripts")
    chosen = [positions(each, length, may_grow) for each, length in zip(subscripts, source.shape, strict=True)]
    check_size(*map(len, chosen))
    return chosen
