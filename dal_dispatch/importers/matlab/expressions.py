"""Evaluates MATLAB expressions as it parses them."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dal_dispatch.importers.matlab import matrices
from dal_dispatch.importers.matlab.matrices import Matrix, Subscript
from dal_dispatch.importers.matlab.scanner import NAME, NUMBER, Scanner

MAX_NESTING = 40
MAX_WORK = 100_000_000  # Numbers computed in one file, which bounds both time and memory.
_LEAST_WORK = 200  # What a step costs however small its matrix is.

_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {name: float(name) for name in ("Inf", "inf", "NaN", "nan")}
_OPERATOR = re.compile("|".join(map(re.escape, [*matrices.OPERATORS, ":"])))
_SIGN = re.compile(r"[-+~]")
_SIGNED_ELEMENT = re.compile(r"[-+]\S")
_TRANSPOSE = re.compile(r"\.?'")
_BARE_COLON = re.compile(r":(?=\s*[,)])")
_ROW_END = re.compile(r"[;\n]")
# Nearly all of a large file is rows of plain numbers, which need no parsing.
_PLAIN = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?|Inf)"
_PLAIN_ROW = re.compile(rf"{_PLAIN}(?:[ \t,]+{_PLAIN}){{0,999}}(?=[ \t]*[;%\n\]])")


class Evaluator:
    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.variables: dict[str, Matrix] = {}
        self.row_lines: list[int] = []  # The line of each row of the last matrix written out.
        self._ends: list[tuple[int, bool]] = []  # Per open subscript: `end`, and if it is used.
        self._depth = 0
        self._work = 0

    def expression(self, above: int = 0, *, element: bool = False) -> Matrix:
        """The next expression, as far as its operators bind tighter than `above`.

        In an `element` of a matrix, `a -b` is two values, while `a - b` and `a-b` are one.
        """
        scanner = self.scanner
        with self.nested():
            value = self.counted(self._operand(above, element))
            while operator := scanner.look(_OPERATOR):
                precedence, _ = matrices.OPERATORS.get(operator, (matrices.RANGE_PRECEDENCE, None))
                next_element = element and scanner.after_blank and scanner.look(_SIGNED_ELEMENT)
                if precedence <= above or next_element:
                    break
                scanner.take(operator)
                right = self.expression(precedence, element=element)
                if operator != ":":
                    value = matrices.operate(operator, value, right)
                elif scanner.take(":"):
                    value = matrices.span(
                        value, self.expression(precedence, element=element), right
                    )
                else:
                    value = matrices.span(value, right)
                self.counted(value)
            return value

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """What follows the opening parenthesis of `matrix(...)`."""
        found: list[Subscript] = []
        while not found or self.scanner.take(","):
            self._ends.append((matrix.shape[1 if found else 0], False))
            found.append(None if self.scanner.take(_BARE_COLON) else self.expression())
            end, used = self._ends.pop()
        if used and len(found) == 1 and end != matrix.size:
            raise ValueError("'end' in a lone subscript is interpreted for a column only")
        self.scanner.expect(")")
        return found

    def counted(self, value: Matrix) -> Matrix:
        self._work += max(value.size, _LEAST_WORK)
        if self._work > MAX_WORK:
            raise ValueError(f"the file computes more than the limit of {MAX_WORK:,} numbers")
        return value

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._depth == MAX_NESTING:
            raise ValueError(f"this nests deeper than the limit of {MAX_NESTING} levels")
        self._depth += 1
        yield
        self._depth -= 1

    def _operand(self, above: int, element: bool) -> Matrix:
        scanner = self.scanner
        if sign := scanner.take(_SIGN):
            value = self.expression(max(above, matrices.SIGN_PRECEDENCE), element=element)
            return value == 0 if sign == "~" else value * float(f"{sign}1")
        if number := scanner.take(NUMBER):
            value = matrices.scalar(float(number.lower().replace("d", "e")))
        elif name := scanner.take(NAME):
            value = self._named(name, element)
        elif scanner.take("["):
            value = self._matrix()
        else:
            scanner.expect("(", "a number")
            value = self.expression()
            scanner.expect(")")
        while not scanner.after_blank and scanner.take(_TRANSPOSE):
            value = value.T
        return value

    def _named(self, name: str, element: bool) -> Matrix:
        called = not (element and self.scanner.after_blank) and self.scanner.take("(")
        if name in self.variables:
            value = self.variables[name]
            return matrices.select(value, self.subscripts(value)) if called else value
        if name == "end" and self._ends and not called:
            end, _ = self._ends.pop()
            self._ends.append((end, True))
            return matrices.scalar(end)
        if name in _CONSTANTS and not called:
            return matrices.scalar(_CONSTANTS[name])
        arguments: list[Matrix] = []
        if called and name in matrices.CALLS:
            while not arguments or self.scanner.take(","):
                arguments.append(self.expression())
            self.scanner.expect(")")
        return matrices.call(name, arguments)

    def _matrix(self) -> Matrix:
        scanner = self.scanner
        rows: list[tuple[int, Matrix]] = []
        while not scanner.take("]"):
            if not scanner.take(_ROW_END):
                rows.append((scanner.line, self.counted(self._row())))
        widths = Counter(row.shape[1] for _, row in rows if row.size)
        usual = max(widths, key=widths.__getitem__, default=0)
        for line, row in rows:
            if row.size and row.shape[1] != usual:
                cause = f"this row has {row.shape[1]} values, but others have {usual}"
                fix = "Give each row as many, with points as decimal marks."
                raise scanner.error(cause, fix, line)
        matrix = matrices.join([row for _, row in rows], axis=0)
        self.row_lines = [line for line, row in rows if row.size for _ in range(len(row))]
        return matrix

    def _row(self) -> Matrix:
        scanner = self.scanner
        if plain := scanner.take(_PLAIN_ROW):
            return np.array([plain.replace(",", " ").split()], dtype=float)
        elements = []
        while not (scanner.look(_ROW_END) or scanner.look("]")):
            if not scanner.peek():
                raise scanner.unexpected("']'")
            elements.append(self.expression(element=True))
            if not (scanner.after_blank or scanner.peek() in ",;\n]"):
                raise scanner.unexpected("a blank between two values")
            scanner.take(",")
        return matrices.join(elements, axis=1)
