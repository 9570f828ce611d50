"""Interprets the statements of a MATLAB case file: assignments and `if`, and nothing else."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dal_dispatch.errors import InputError
from dal_dispatch.importers.matlab import matrices
from dal_dispatch.importers.matlab.expressions import Evaluator
from dal_dispatch.importers.matlab.matrices import Matrix
from dal_dispatch.importers.matlab.scanner import NAME, SEPARATOR, STRING, Scanner

_HEADER = re.compile(r"function\b[ \t]*(?:(\w+)[ \t]*=|\[[ \t]*(\w+)[ \t]*\][ \t]*=)?.*")
_BLOCK_END = re.compile(r"(?:end|endif|endfunction|else|elseif|function)\b")
_FUNCTION_END = re.compile(r"end(?:function)?\b")
_OPENS_BLOCK = {"if", "for", "while", "switch", "try"}
_CLOSES_BLOCK = {"end", *(f"end{word}" for word in _OPENS_BLOCK)}
_SKIPPED = re.compile(rf"(?<=[\w)\]}}.'])'|{STRING.pattern}|{NAME.pattern}|.|\n")


@dataclass(frozen=True)
class Variable:
    value: Matrix
    row_lines: list[int]  # Where each row was written, for messages.


def interpret(
    text: str, source: str, constants: Mapping[str, Mapping[str, int]]
) -> dict[str, Variable]:
    """The numeric variables that a file defines. Fields of the struct it returns lose their prefix.

    `constants` holds the functions that only return constants, with their outputs in order.
    """
    scanner = Scanner(text, source)
    script = _Script(scanner, constants)
    while scanner.take(SEPARATOR):
        pass
    header = _HEADER.match(scanner.take(_HEADER))
    prefix = f"{(header and (header[1] or header[2])) or 'mpc'}."
    try:
        with np.errstate(all="ignore"):
            script.run()
    except InputError:
        raise
    except ValueError as error:
        raise scanner.error(str(error)) from None
    names = [name for name in script.variables if name.startswith(prefix)] or script.variables
    return {
        name.removeprefix(prefix): Variable(script.variables[name], script.lines[name])
        for name in names
        if name in script.lines
    }


class _Script(Evaluator):
    def __init__(self, scanner: Scanner, constants: Mapping[str, Mapping[str, int]]) -> None:
        super().__init__(scanner)
        self.constants = constants
        self.lines: dict[str, list[int]] = {}
        self.returned = False

    def run(self) -> None:
        self._block()
        if self.returned:
            return
        self.scanner.take(_FUNCTION_END)
        while self.scanner.take(SEPARATOR):
            pass
        if self.scanner.peek() and not self.scanner.look("function"):
            raise self.scanner.unexpected("the end of the file")

    def _block(self) -> None:
        scanner = self.scanner
        while scanner.peek() and not scanner.look(_BLOCK_END) and not self.returned:
            if not scanner.take(SEPARATOR):
                self._statement()
                if scanner.peek() and not scanner.look(_BLOCK_END) and not self.returned:
                    scanner.expect(SEPARATOR, "the end of the statement")

    def _statement(self) -> None:
        if self.scanner.take("["):
            self._unpack_constants()
            return
        name = self.scanner.expect(NAME, "an assignment")
        if name == "if":
            with self.nested():
                self._conditional()
        elif name == "return":
            self.returned = True
        elif name == "define_constants":
            for outputs in self.constants.values():
                self.variables |= {key: matrices.scalar(value) for key, value in outputs.items()}
        elif self.scanner.look("=") or (name in self.variables and self.scanner.look("(")):
            self._assignment(name)
        else:
            raise ValueError(f"'{name}' starts a statement that is not interpreted")

    def _assignment(self, name: str) -> None:
        scanner, line = self.scanner, self.scanner.line
        if scanner.take("("):
            subscripts = self.subscripts(self.variables[name])
            scanner.expect("=")
            value = matrices.assign(self.variables[name], subscripts, self.expression())
            lines = self.lines.get(name, [])
        else:
            scanner.expect("=")
            if scanner.take(STRING) or self._skip_cell_array():  # Names and labels play no part.
                self.variables.pop(name, None)
                return
            self.row_lines = []
            value = self.expression()
            lines = self.row_lines if len(self.row_lines) == len(value) else []
        self.variables[name] = self.counted(value)
        self.lines[name] = lines + [line] * (len(value) - len(lines))

    def _unpack_constants(self) -> None:
        """`[PQ, PV, ...] = idx_bus`, in which the order counts and the names are free."""
        names = []
        while not self.scanner.take("]"):
            names.append(self.scanner.take("~") or self.scanner.expect(NAME, "a name"))
            self.scanner.take(",")
        self.scanner.expect("=")
        function = self.scanner.expect(NAME, "a function")
        self.scanner.take("()")
        outputs = self.constants.get(function, {})
        if len(names) > len(outputs):
            raise ValueError(f"'{function}' is not known to return {len(names)} constants")
        self.variables.update(zip(names, map(matrices.scalar, outputs.values()), strict=False))

    def _conditional(self) -> None:
        keyword, done = "if", False
        while keyword in ("if", "elseif", "else"):
            if done or not (keyword == "else" or self._condition()):
                self._skip_branch()
            else:
                self._block()
                done = True
            if self.returned:
                return
            keyword = self.scanner.expect(_BLOCK_END, "the 'end' of an 'if'")

    def _condition(self) -> bool:
        value = self.expression()
        return bool(value.size and value.all())

    def _skip_branch(self) -> None:
        """Step over code that would not run, whatever it holds."""
        scanner, blocks, brackets = self.scanner, 0, 0
        while scanner.peek() and (blocks or brackets or not scanner.look(_BLOCK_END)):
            token = scanner.take(_SKIPPED)
            brackets += (token in "([{") - (token in ")]}")
            if not brackets:
                blocks += (token in _OPENS_BLOCK) - (token in _CLOSES_BLOCK)

    def _skip_cell_array(self) -> bool:
        if not self.scanner.take("{"):
            return False
        depth = 1
        while depth:
            token = self.scanner.expect(_SKIPPED, "'}'")
            depth += (token == "{") - (token == "}")
        return True
