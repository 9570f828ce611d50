"""MATLAB's rules for operators and subscripts, on two-dimensional numpy arrays.

Whatever breaks a rule or a limit raises ValueError with the cause; the caller adds the line.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]  # Floats, or booleans from a comparison.
Subscript: TypeAlias = Matrix | None  # None is a bare colon.

MAX_CELLS = 5_000_000

FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "isinf", "isnan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
CALLS = {*FUNCTIONS, "find", "size", "zeros", "ones"}
# Operator -> (precedence, function). The colon of a range comes between comparisons and sums.
RANGE_PRECEDENCE, SIGN_PRECEDENCE = 6, 9
OPERATORS: dict[str, tuple[int, Callable[[Matrix, Matrix], Matrix]]] = {
    "||": (1, np.logical_or),
    "&&": (2, np.logical_and),
    "|": (3, np.logical_or),
    "&": (4, np.logical_and),
    "==": (5, np.equal),
    "~=": (5, np.not_equal),
    "<=": (5, np.less_equal),
    ">=": (5, np.greater_equal),
    "<": (5, np.less),
    ">": (5, np.greater),
    "+": (7, np.add),
    "-": (7, np.subtract),
    **dict.fromkeys(("*", ".*"), (8, np.multiply)),
    **dict.fromkeys(("/", "./"), (8, np.divide)),
    **dict.fromkeys(("^", ".^"), (10, np.power)),
}


def scalar(value: float) -> Matrix:
    return np.full((1, 1), float(value))


def operate(operator: str, left: Matrix, right: Matrix) -> Matrix:
    elementwise = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }
    if not elementwise.get(operator, True):
        raise ValueError(f"'{operator}' on matrices is linear algebra, which is not interpreted")
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise ValueError(f"'{operator}' joins a {_size(left)} and a {_size(right)} matrix")
    _check_size(*np.broadcast_shapes(left.shape, right.shape))
    return OPERATORS[operator][1](left.astype(float), right.astype(float))


def call(name: str, arguments: Sequence[Matrix]) -> Matrix:
    match name, arguments:
        case _, [value] if name in FUNCTIONS:
            return FUNCTIONS[name](value.astype(float))
        case "find", [value]:
            found = np.flatnonzero(value.T)[None] + 1.0
            return found if len(value) == 1 else found.T
        case "size", [value, axis] if _number(axis) in (1, 2):
            return scalar(value.shape[int(axis.item()) - 1])
        case "zeros" | "ones", [rows, columns]:
            shape = max(int(_number(rows)), 0), max(int(_number(columns)), 0)
            _check_size(*shape)
            return np.full(shape, float(name == "ones"))
    raise ValueError(f"'{name}' is not a variable, nor a call that is interpreted")


def span(first: Matrix, last: Matrix, step: Matrix | None = None) -> Matrix:
    """The row `first:step:last`."""
    start, stride = _number(first), 1.0 if step is None else _number(step)
    count = max((_number(last) - start) / stride + 1 + 1e-10, 0) if stride else 0
    _check_size(1, count)
    return start + stride * np.arange(math.floor(count))[None]


def join(parts: Sequence[Matrix], axis: int) -> Matrix:
    """Concatenate; empty parts vanish."""
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise ValueError("the parts of this matrix do not line up")
    _check_size(1, sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def select(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    """The value of `matrix(subscripts)`."""
    if len(subscripts) == 1:
        (which,) = subscripts
        picked = select(matrix.reshape(-1, 1, order="F"), [which, None])
        like = matrix if 1 in matrix.shape and matrix.size > 1 else which
        return picked.T if which is not None and like is not None and len(like) == 1 else picked
    rows, columns = _positions(matrix, subscripts)
    if _reach(rows) > matrix.shape[0] or _reach(columns) > matrix.shape[1]:
        raise ValueError(f"a subscript points outside the {_size(matrix)} matrix")
    return matrix[np.ix_(rows, columns)]


def assign(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
    """A copy of the matrix after `matrix(subscripts) = value`, grown if need be."""
    if len(subscripts) == 1:
        cells = assign(matrix.reshape(-1, 1, order="F"), [*subscripts, None], value)
        if cells.size == matrix.size:
            return cells.reshape(matrix.shape, order="F")
        if 1 in matrix.shape:
            return cells.T if len(matrix) == 1 else cells
    rows, columns = _positions(matrix, subscripts)
    block = len(rows), len(columns)
    if value.size != 1 and value.shape != block:
        if not (1 in block and 1 in value.shape and value.size == math.prod(block)):
            raise ValueError(f"a {_size(value)} matrix does not fit {block[0]}x{block[1]} cells")
        value = value.reshape(block)
    shape = max(_reach(rows), matrix.shape[0]), max(_reach(columns), matrix.shape[1])
    _check_size(*shape)
    grown = np.zeros(shape)
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    grown[np.ix_(rows, columns)] = value
    return grown


def _positions(matrix: Matrix, subscripts: Sequence[Subscript]) -> list[Matrix]:
    """The rows and the columns that two subscripts name, counted from 0."""
    if len(subscripts) != 2:
        raise ValueError("this matrix takes two subscripts, row and column")
    positions = []
    for subscript, length in zip(subscripts, matrix.shape, strict=True):
        if subscript is None:
            positions.append(np.arange(length))
        elif subscript.dtype == bool:
            positions.append(np.flatnonzero(subscript.T))
        elif np.all((subscript >= 1) & (subscript <= MAX_CELLS) & (subscript % 1 == 0)):
            positions.append(subscript.T.ravel().astype(int) - 1)
        else:
            raise ValueError(f"a subscript is not a whole number from 1 to {MAX_CELLS:,}")
    _check_size(*map(len, positions))
    return positions


def _reach(positions: Matrix) -> int:
    return int(positions.max(initial=-1)) + 1


def _number(value: Matrix) -> float:
    if value.size != 1 or not math.isfinite(value.item()):
        raise ValueError("a size or the end of a range is not one finite number")
    return float(value.item())


def _size(matrix: Matrix) -> str:
    return "{}x{}".format(*matrix.shape)


def _check_size(rows: float, columns: float) -> None:
    if max(rows, 1) * max(columns, 1) > MAX_CELLS:
        raise ValueError(f"this matrix would hold more than the limit of {MAX_CELLS:,} numbers")
