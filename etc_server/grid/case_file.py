"""The matrices of a MATPOWER case. The file is read as data and never run."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dadp_io.errors import InputError
from dadp_io.host.files import read_text
from etc_server.grid.matlab_arithmetic import (
    Matrix,
    NotArithmetic,
    evaluate,
    places,
    row_of,
    scalar,
    split_outside_brackets,
)


class Case(NamedTuple):
    """The matrices of a case. An unused cell is NaN if code that cannot be followed changed it."""

    base_mva: float
    bus: Matrix
    gen: Matrix
    gencost: Matrix
    branch: Matrix
    dcline: Matrix
    network_fault: str | None = None
    """Why the network cannot be used. `branch` and `dcline` are then empty."""


_WIDTHS = {"bus": 3, "gen": 10, "gencost": 4, "branch": 11, "dcline": 17, "baseMVA": 1}
_MARKET_COLUMNS = {"bus": (0, 1, 2), "gen": (0, 7, 8, 9), "gencost": (0, *range(3, 1000))}
_NETWORK_COLUMNS = {
    "baseMVA": (0,),
    "bus": (4,),
    "branch": (0, 1, 3, 5, 8, 9, 10, 11, 12),
    "dcline": (0, 1, 2, 9, 10, 15, 16),
}
_COLUMN_NAMES = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "MODEL STARTUP SHUTDOWN NCOST COST",
    "PQ PV REF NONE",
    "PW_LINEAR POLYNOMIAL",
)
"""Each line counts from 1, as MATPOWER's `define_constants` does."""
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0} | {
    name: float(number) for line in _COLUMN_NAMES for number, name in enumerate(line.split(), 1)
}
_ASSIGNMENT = re.compile(r"([\w.]+)\s*(?:\(([^=]*)\))?\s*(\.?[-+*/^])?=(?!=)\s*(.*)", re.DOTALL)
_BLOCK = re.compile(r"(if|elseif|else|for|parfor|while|switch|try|end\w*|function|return)\b(.*)")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")


def read_matrices(path: Path) -> Case:
    """Read a case, with arithmetic in cells worked out and lines that set cells applied."""
    script = _Script(path)
    script.follow(_without_comments(read_text(path)[0]))
    for name, columns in _MARKET_COLUMNS.items():
        if fault := script.fault(name, columns):
            raise InputError(fault)
        if name not in script.matrices:
            raise InputError(
                f"{path}: it has no `{name}` matrix. Use a case with buses, units and costs."
            )
    bus, gen, gencost = (script.matrices[name] for name in _MARKET_COLUMNS)
    if len(gencost) < len(gen):
        raise InputError(f"{path}: `gencost` has fewer rows than `gen`. Give each unit a cost.")
    fault = next(filter(None, (script.fault(*each) for each in _NETWORK_COLUMNS.items())), None)
    base = (script.matrices.get("baseMVA") or [[math.nan]])[0][0]
    if not fault and not 0 < base < math.inf:
        fault = f"{path}: it has no `baseMVA` above 0. Add one, such as mpc.baseMVA = 100;"
    branch, dcline = ([] if fault else script.matrices.get(k, []) for k in ("branch", "dcline"))
    return Case(base, bus, gen, gencost, branch, dcline, fault)


def _without_comments(text: str) -> str:
    """Remove comments and quoted text. Line breaks stay, so that faults can name their line."""
    blocks = re.compile(r"^[ \t]*[%#]\{[ \t]*$.*?^[ \t]*[%#]\}[ \t]*$", re.MULTILINE | re.DOTALL)
    text = blocks.sub(lambda found: "\n" * found[0].count("\n"), text)
    return re.sub(
        r"""'(?<![\w\])}.']')(?:[^'\n]|'')*'|"[^"\n]*"|[%#][^\n]*|\.\.\.[^\n]*\n""",
        lambda found: {"%": "", "#": "", ".": "\v"}.get(found[0][0], '""'),
        text,
    )


def _breaks(text: str) -> int:
    return text.count("\n") + text.count("\v")


def _statements(code: str) -> Iterator[tuple[int, str]]:
    """Yield each statement, with the line on which it begins."""
    begin, line, square, round_ = 0, 1, 0, 0
    for found in re.finditer(r"[][{}();,\n]", code + "\n"):
        mark = found[0]
        square = max(square + (mark in "[{") - (mark in "]}"), 0)
        round_ = 0 if mark == "\n" else round_ + (mark == "(") - (mark == ")")
        if mark in ";,\n" and not square and round_ <= 0:
            if text := code[begin : found.start()].strip():
                yield line, text
            line += _breaks(code[begin : found.end()])
            begin = found.end()


class _Script:
    """What the statements of a case leave in its matrices, as far as arithmetic can tell."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.known: dict[str, Matrix] = {name: [[value]] for name, value in _CONSTANTS.items()}
        self.matrices: dict[str, Matrix] = {}
        self.owners: set[str] = set()
        """The names of the structs that hold the matrices, usually `mpc`."""
        self.unknown: dict[tuple[str, int | None], str] = {}
        """Why a column cannot be told, or with None, a whole matrix."""

    def fault(self, name: str, columns: tuple[int, ...]) -> str | None:
        """Say why these columns of a matrix cannot be used, or return None if they can."""
        if fault := self.unknown.get((name, None)):
            return fault
        for row in self.matrices.get(name, []):
            for column in columns[: len(row)]:
                if column < len(row) and math.isnan(row[column]):
                    otherwise = f"{self.path}: column {column + 1} of `{name}` holds NaN. Mend it."
                    return self.unknown.get((name, column), otherwise)
        return None

    def follow(self, code: str) -> None:
        """Apply each statement that is sure to run, and forget what one that may run would set."""
        blocks: list[bool | None] = []  # whether each open block runs; None if that is not known
        for line, text in _statements(code):
            block = _BLOCK.match(text)
            word = block[1] if block else ""
            if word in _ENDS:
                del blocks[-1:]
            elif word in ("else", "elseif") and blocks:
                blocks[-1] = not blocks[-1] if word == "else" and blocks[-1] is not None else None
                self._statement(line, text[len(word) :].strip(), certain=False)
            elif word == "return" and all(blocks):
                return
            elif word == "return" and False not in blocks:
                blocks.insert(0, None)
            elif block and word in ("if", "for", "parfor", "while", "switch", "try"):
                blocks.append(self._holds(block[2]) if word == "if" else None)
                if False not in blocks and (inner := re.search(r"[\w.]+(\(.*\))?\s*=[^=].*", text)):
                    self._statement(line, inner[0], certain=False)
            elif word != "function" and False not in blocks:
                self._statement(line, text, certain=all(blocks))

    def _holds(self, condition: str) -> bool | None:
        try:
            value = scalar(evaluate(condition, self.known))
        except NotArithmetic:
            return None
        return None if math.isnan(value) else bool(value)

    def _statement(self, line: int, text: str, certain: bool) -> None:
        if several := re.match(r"\[([^\]]*)\]\s*=\s*(?!\s|idx_)", text):
            for target in re.findall(r"[\w.]+", several[1]):
                self._forget(line, target)
        if not (found := _ASSIGNMENT.fullmatch(text)):
            return
        target, index, sign, source = found.groups()
        if target in self.owners and source.startswith("toggle_"):
            return  # these switch on an extension, and leave the matrices as they are
        if sign:
            source = f"{target}{f'({index})' if index else ''} {sign} ({source})"
        try:
            if index is not None:
                self._set_cells(line, target, index, source if certain else None)
            elif not certain or target in self.owners:
                self._forget(line, target)
            else:
                self._set(line + _breaks(text[: found.start(4)]), target, source)
        except NotArithmetic:
            self._forget(line, target)

    def _set(self, line: int, target: str, source: str) -> None:
        name = _matrix_name(target)
        if name and (literal := re.fullmatch(r"\[([^\[\]]*)\]", source)):
            value = self._rows(line, name, literal[1])
        else:
            value = [list(row) for row in evaluate(source, self.known)]
            if name and any(len(row) < _WIDTHS[name] for row in value):
                raise NotArithmetic
            self.unknown.pop((name, None), None)
        self.known[target] = value
        if name:
            self.matrices[name] = value
            self.owners.add(target.rpartition(".")[0])

    def _rows(self, line: int, name: str, text: str) -> Matrix:
        self.unknown.pop((name, None), None)
        rows, width = [], _WIDTHS[name]
        for whole_line in text.split("\n"):
            for cells in filter(str.strip, whole_line.split(";")):
                try:
                    row = row_of(cells, self.known)
                except NotArithmetic:
                    row = []
                if len(row) < width:
                    self.unknown.setdefault(
                        (name, None),
                        f"{self.path}, line {line}: a row of `{name}` needs {width} or more "
                        "numbers, plain or as arithmetic. Mend it.",
                    )
                rows.append(row)
            line += 1 + whole_line.count("\v")
        return rows

    def _set_cells(self, line: int, target: str, index: str, source: str | None) -> None:
        """Assign to part of a matrix. If the new values cannot be told, only their columns are
        lost."""
        matrix, parts = self.known.get(target), split_outside_brackets(index, ",")
        if not matrix or len(parts) != 2:
            raise NotArithmetic
        columns = places(parts[1], self.known, len(matrix[0]))
        try:
            if source is None:
                raise NotArithmetic
            rows, value = places(parts[0], self.known, len(matrix)), evaluate(source, self.known)
            if [len(row) for row in value] == [1]:
                value = [value[0] * len(columns)] * len(rows)
            for row, cells in zip(rows, [list(each) for each in value], strict=True):
                for column, cell in zip(columns, cells, strict=True):
                    if column < len(matrix[row]):
                        matrix[row][column] = cell
        except (NotArithmetic, ValueError, IndexError):
            if re.fullmatch(r"\[\s*\]", source or ""):  # deleting a column moves the others
                raise NotArithmetic from None
            for column in columns:
                self.unknown[_matrix_name(target), column] = self._computed(line, target)
                for cells in matrix:
                    if column < len(cells):
                        cells[column] = math.nan

    def _forget(self, line: int, target: str) -> None:
        self.known.pop(target, None)
        names = list(self.matrices) if target in self.owners else [_matrix_name(target)]
        for name in names:
            self.unknown.setdefault((name, None), self._computed(line, name))

    def _computed(self, line: int, target: str) -> str:
        return (
            f"{self.path}, line {line}: code changes `{_matrix_name(target)}`, and dadp runs no "
            "code. Write the case out as plain numbers with MATPOWER's savecase."
        )


def _matrix_name(target: str) -> str:
    """Return `bus` for `mpc.bus` or the bare `bus` of version 1, and "" for no matrix."""
    name = target.partition(".")[2] or target
    return name if name in _WIDTHS else ""
