"""The statements of a `.m` case file: matrices, named columns, and unit conversions of whole columns."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from pp_security.errors import FileError
from pp_security_formats._matpower.expressions import (
    NAME,
    STRING,
    Expressions,
    Matrix,
    Refusal,
    TooLarge,
    numeric,
    scalar,
)

# What MATPOWER's index functions return, in their order.
_INDEX_FUNCTIONS = {
    "idx_bus": "PQ=1 PV=2 REF=3 NONE=4 BUS_I=1 BUS_TYPE=2 PD=3 QD=4 GS=5 BS=6 BUS_AREA=7 VM=8 VA=9 "
    "BASE_KV=10 ZONE=11 VMAX=12 VMIN=13 LAM_P=14 LAM_Q=15 MU_VMAX=16 MU_VMIN=17",
    "idx_brch": "F_BUS=1 T_BUS=2 BR_R=3 BR_X=4 BR_B=5 RATE_A=6 RATE_B=7 RATE_C=8 TAP=9 SHIFT=10 BR_STATUS=11 "
    "PF=14 QF=15 PT=16 QT=17 MU_SF=18 MU_ST=19 ANGMIN=12 ANGMAX=13 MU_ANGMIN=20 MU_ANGMAX=21",
    "idx_gen": "GEN_BUS=1 PG=2 QG=3 QMAX=4 QMIN=5 VG=6 MBASE=7 GEN_STATUS=8 PMAX=9 PMIN=10 MU_PMAX=22 "
    "MU_PMIN=23 MU_QMAX=24 MU_QMIN=25 PC1=11 PC2=12 QC1MIN=13 QC1MAX=14 QC2MIN=15 QC2MAX=16 RAMP_AGC=17 "
    "RAMP_10=18 RAMP_30=19 RAMP_Q=20 APF=21",
    "idx_cost": "PW_LINEAR=1 POLYNOMIAL=2 MODEL=1 STARTUP=2 SHUTDOWN=3 NCOST=4 COST=5",
}
_INDICES = {
    function: {name: float(value) for name, value in re.findall(r"(\w+)=(\d+)", names)}
    for function, names in _INDEX_FUNCTIONS.items()
}
_HARMLESS = {"disp", "display", "fprintf", "printf", "warning", "clc", "close", "format", "tic", "toc"}
# These reach variables that they do not name.
_MEDDLING = {"eval", "evalc", "evalin", "assignin", "feval", "load", "run", "source"}
_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")

_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_HEADER = re.compile(r"(?:\s|\.\.\.)*+(\[[^\]]*+\]|\w++)[ \t]*=")
_OUTPUTS = re.compile(r"\[((?:[\w~, \t]|\.\.\.[^\n]*\n)*+)\][ \t]*=[ \t]*(\w+)(?:\(\))?", re.ASCII)
_ALL_ROWS = re.compile(r"\([ \t]*:")
_TOKEN = re.compile(r"\.?\w+'*|[)\]}]'*|.|\n", re.ASCII)


def interpret(source: Path, text: str) -> dict[str, Any]:
    """The fields of the case that a file defines."""
    script = _Script(_without_block_comments(text))
    try:
        with np.errstate(all="ignore"):
            return script.run()
    except TooLarge as error:
        raise FileError(f"{source}, line {script.line}: {error}, the limit for a file of its size") from None
    except Refusal as refusal:
        target = f", {script.target}" if script.target else ""
        raise FileError(f"{source}, line {refusal.line or script.line}{target}: {refusal}") from None


def _without_block_comments(text: str) -> str:
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        piece, start = text[start : mark.start()], mark.end()
        pieces.append("\n" * piece.count("\n") if depth else piece)
        depth = max(0, depth + (1 if mark[1] == "{" else -1))
    return "".join(pieces) + ("" if depth else text[start:])


class _Script(Expressions):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._outputs = ["mpc"]
        self._has_header = False
        self._open_ifs = 0

    def run(self) -> dict[str, Any]:
        while self._at_statement() and self._statement():
            self.target = ""
        if self._open_ifs:
            raise Refusal("an 'if' has no 'end'")
        if len(self._outputs) > 1:
            return {
                field: self.variables.get(name)
                for field, name in zip(_VERSION_1, self._outputs, strict=False)
            }
        case = self.variables.get(self._outputs[0])
        return case if isinstance(case, dict) else self.variables

    def _at_statement(self) -> bool:
        while self.peek() in (";", ",", "\n"):
            self.position += 1
        return bool(self.peek())

    def _statement(self) -> bool:
        """Interpret one statement, and tell whether any may follow."""
        start = self.position
        found = self.match(NAME)
        word = found[0] if found else ""
        if word == "function":
            return self._header()
        if word == "return" or (word in _ENDS and not self._open_ifs):
            self._open_ifs = 0
            return False
        if word in _ENDS:
            self._open_ifs -= 1
        elif word == "if":
            self._choose_branch()
        elif word in ("else", "elseif") and self._open_ifs:
            self._skip_block(_ENDS)
            self._open_ifs -= 1
        elif word == "define_constants":
            self._skip_statement()
            for indices in _INDICES.values():
                self.variables |= indices
        elif not word and (outputs := self.match(_OUTPUTS)) and outputs[2] in _INDICES:
            names = re.findall(r"\w+|~", re.sub(r"\.\.\..*", "", outputs[1]))
            self.variables |= zip(names, _INDICES[outputs[2]].values(), strict=False)
            self._end_statement()
        else:
            self.position = start
            self._assign_or_pass(word)
        return True

    def _header(self) -> bool:
        # A second function is a local one, which nothing that we interpret can call.
        if self._has_header or self.variables:
            return False
        self._has_header = True
        if found := self.match(_HEADER):
            self._outputs = NAME.findall(found[1]) or self._outputs
        self._skip_statement()
        return True

    def _choose_branch(self) -> None:
        word = "if"
        while word in ("if", "elseif") and not scalar(self.expression()):
            word = self._skip_block({"else", "elseif", *_ENDS})
        self._open_ifs += word not in _ENDS

    def _skip_block(self, stops: set[str]) -> str:
        depth = 0
        while self._at_statement():
            found = self.match(NAME)
            word = found[0] if found else ""
            if not depth and word in stops:
                return word
            depth += (word in _OPENERS) - (word in _ENDS)
            if word not in ("else", "try"):
                self._skip_statement()
        raise Refusal("an 'if' has no 'end'")

    def _skip_statement(self) -> list[str]:
        """Go to the end of the statement, and return its words and signs."""
        tokens, depth = [], 0
        while self.peek() and (depth > 0 or self.peek() not in ";,\n"):
            if not self.match(STRING) and (token := self.match(_TOKEN)):
                depth += (token[0] in "([{") - (token[0][0] in ")]}")
                tokens.append(token[0].rstrip("'"))
        if depth > 0:
            raise Refusal("a bracket is never closed: the file may be cut short")
        return tokens

    def _end_statement(self) -> None:
        if self.peek() not in ("", ";", ",", "\n"):
            raise self.unexpected()

    def _assign_or_pass(self, word: str) -> None:
        """A statement that we cannot interpret is passed over if it cannot change the case."""
        start, line = self.position, self.line
        try:
            self._assign()
        except Refusal as refusal:
            if word in self._outputs or word in _VERSION_1:
                raise
            self.position, self.target = start, ""
            shown = self.text[start : start + 60].partition("\n")[0]
            tokens = self._skip_statement()
            assigned = tokens[: tokens.index("=")] if "=" in tokens and word not in _HARMLESS else []
            harmless = assigned or word in _HARMLESS or (word == "clear" and not self.variables)
            if not harmless or word in _OPENERS or {*tokens} & _MEDDLING or {*assigned} & {*self._outputs}:
                problem = f"{shown!r} may change the case, and is not interpreted"
                raise Refusal(f"{problem}. Run the file in MATPOWER and use savecase", line) from refusal
            # Whatever uses these later is refused then.
            self.variables |= dict.fromkeys([word] if word and assigned else assigned)

    def _assign(self) -> None:
        if not (found := self.match(NAME)):
            raise self.unexpected()
        *parents, name = path = [found[0], *self.fields()]
        self.target = ".".join(path[:5])
        holder = self.variables
        for parent in parents:
            holder = holder.setdefault(parent, {})
            if not isinstance(holder, dict):
                raise Refusal(f"{parent!r} is not a struct")
        if self.peek() == "(":
            value = self._converted(holder.get(name))
        else:
            self.expect("=")
            value = self.expression()
        self._end_statement()
        holder[name] = value

    def _converted(self, matrix: Any) -> Matrix:
        if not isinstance(matrix, Matrix) or not _ALL_ROWS.match(self.text, self.position):
            raise Refusal("only whole columns of a matrix may be changed, as in a unit conversion")
        rows, columns = self.subscripts(matrix.values.shape)
        self.expect("=")
        value = numeric(self.expression())
        if np.size(value) != 1 and np.shape(value) != (len(rows), len(columns)):
            raise Refusal("the two sides differ in size")
        values = self.counted(matrix.values).copy()
        values[:, columns] = value
        return Matrix(values, matrix.lines)
