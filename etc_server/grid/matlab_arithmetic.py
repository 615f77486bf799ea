"""The value of a MATLAB expression that is only arithmetic on numbers and known matrices."""

import math
import operator
import re
from collections.abc import Callable, Mapping

Matrix = list[list[float]]
"""A single number is a matrix of one cell."""

_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name)
    for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10")
} | {"abs": abs}
_OPERATORS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\[[^\[\]]*\]|\.[*/^]|\S"
)
LONGEST_RANGE = 1_000_000


class NotArithmetic(Exception):
    """Only MATLAB could tell the value."""


def evaluate(text: str, known: Mapping[str, Matrix], end: int | None = None) -> Matrix:
    """Return an expression's value, or raise NotArithmetic. `end` is that word's, in an index."""
    reader = _Reader(_TOKEN.findall(text), known, end)
    try:
        value = reader.span()
    except (ArithmeticError, ValueError, IndexError, RecursionError):
        raise NotArithmetic from None
    if reader.tokens:
        raise NotArithmetic
    return value


def scalar(value: Matrix) -> float:
    """Return the one cell of a matrix, or raise NotArithmetic if it has another shape."""
    if len(value) != 1 or len(value[0]) != 1:
        raise NotArithmetic
    return value[0][0]


def places(text: str, known: Mapping[str, Matrix], size: int) -> list[int]:
    """Return the rows or columns that an index names, counted from 0."""
    if text.strip() == ":":
        return list(range(size))
    numbers = [number for row in evaluate(text, known, size) for number in row]
    if not all(number >= 1 and number.is_integer() for number in numbers):
        raise NotArithmetic
    return [int(number) - 1 for number in numbers]


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split a text at each of these marks that stands within no brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter in marks and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def row_of(text: str, known: Mapping[str, Matrix], end: int | None = None) -> list[float]:
    """Return one row between square brackets, where `1 - 2` is one cell and `1 -2` is two."""
    try:
        return [float(cell) for cell in text.replace(",", " ").split()]
    except ValueError:
        joined = re.sub(r" ?(\.?[*/^]|:|[+-](?= )) ?", r"\1", " ".join(text.split()))
    cells = [evaluate(cell, known, end) for cell in split_outside_brackets(joined, " ,") if cell]
    if any(len(cell) != 1 for cell in cells):
        raise NotArithmetic
    return [number for cell in cells for number in cell[0]]


def _combine(sign: str, left: Matrix, right: Matrix) -> Matrix:
    """Apply an operator cell by cell. Products of matrices, and their like, are not followed."""
    apply = _OPERATORS[sign[-1]]
    single = [len(side) == 1 and len(side[0]) == 1 for side in (left, right)]
    if single[1] and (sign != "^" or single[0]):
        return [[apply(cell, right[0][0]) for cell in row] for row in left]
    if single[0] and sign not in ("/", "^"):
        return [[apply(left[0][0], cell) for cell in row] for row in right]
    if sign in ("*", "/", "^"):
        raise NotArithmetic
    return [
        [apply(a, b) for a, b in zip(*rows, strict=True)] for rows in zip(left, right, strict=True)
    ]


class _Reader:
    """A method for each of MATLAB's levels of precedence, loosest first."""

    def __init__(self, tokens: list[str], known: Mapping[str, Matrix], end: int | None) -> None:
        self.tokens, self.known, self.end = tokens[::-1], known, end

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def span(self) -> Matrix:
        value = self._sum()
        if not self._take(":"):
            return value
        first, last = scalar(value), scalar(self._sum())
        if last - first > LONGEST_RANGE:
            raise NotArithmetic
        return [[first + k for k in range(math.floor(last - first) + 1)]]

    def _sum(self) -> Matrix:
        value = self._product()
        while sign := self._take("+", "-"):
            value = _combine(sign, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._signed(self._power)
        while sign := self._take("*", "/", ".*", "./"):
            value = _combine(sign, value, self._signed(self._power))
        return value

    def _signed(self, inner: Callable[[], Matrix]) -> Matrix:
        if sign := self._take("+", "-"):
            return _combine(sign, [[0.0]], self._signed(inner))
        return inner()

    def _power(self) -> Matrix:
        value = self._atom()
        while sign := self._take("^", ".^"):
            value = _combine(sign, value, self._signed(self._atom))
        return value

    def _atom(self) -> Matrix:
        token = self.tokens.pop()
        if token == "(":
            return evaluate(self._bracketed(), self.known, self.end)
        if token[0] == "[" and token[-1] == "]":
            rows = (row_of(row, self.known, self.end) for row in re.split(r"[;\n]", token[1:-1]))
            return [row for row in rows if row]
        if token == "end" and self.end is not None:
            return [[float(self.end)]]
        if token in self.known:
            whole = self.known[token]
            if not self._take("("):
                return whole
            down, across = split_outside_brackets(self._bracketed(), ",")
            columns = places(across, self.known, len(whole[0]))
            rows = (whole[row] for row in places(down, self.known, len(whole)))
            # A case may leave out the last columns, which no market uses.
            return [[row[k] if k < len(row) else math.nan for k in columns] for row in rows]
        if token in _FUNCTIONS and self._take("("):
            inner = evaluate(self._bracketed(), self.known, self.end)
            return [[_FUNCTIONS[token](cell) for cell in row] for row in inner]
        return [[float(token)]]

    def _bracketed(self) -> str:
        """Take the text up to the bracket that closes the one just taken."""
        inside, depth = [], 1
        while depth:
            inside.append(self.tokens.pop())
            depth += (inside[-1] == "(") - (inside[-1] == ")")
        return " ".join(inside[:-1])
