"""argparse, with errors of our family and help that keeps its paragraphs."""

from __future__ import annotations

import argparse
import re
import shutil
import textwrap
from collections.abc import Mapping, Sequence
from typing import NoReturn

from pp_security.errors import OptionError, suggestion

PROGRAM = "pp-security"


class Parser(argparse.ArgumentParser):
    """The parser of one command."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(
            prog=f"{PROGRAM} {command}",
            description=wrap(description),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        # argparse takes -1e-3 and -5,5 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}. See {self.prog} --help")

    def parse_strictly(self, words: Sequence[str]) -> argparse.Namespace:
        """Like `parse_args`, but an unknown flag is named first, with the nearest known one."""
        known = self._option_string_actions
        spelt = list(words)
        for position, word in enumerate(words):
            if word == "--":
                break
            if word.startswith("--"):
                flag, equals, value = word.partition("=")
                flag = flag.replace("_", "-")
                if flag not in known:
                    names = [name[2:] for name in known if name.startswith("--")]
                    hint = suggestion(flag[2:], names).replace("mean '", "mean '--")
                    raise OptionError(f"{self.prog} has no option {flag}. {hint}")
                spelt[position] = flag + equals + value
        return self.parse_args(spelt)


def _width() -> int:
    return max(60, min(shutil.get_terminal_size().columns - 2, 110))


def wrap(text: str) -> str:
    """Fill each paragraph to the terminal, leaving lists and indented examples as they are."""
    return "\n\n".join(
        part if re.search(r"^(\s|[-*] |>>>)", part, re.MULTILINE) else textwrap.fill(part, _width())
        for part in text.split("\n\n")
    )


def columns(rows: Mapping[str, str], width: int) -> str:
    """Names in a column of this width, each beside its wrapped text."""
    indent = " " * (width + 4)
    return "\n".join(
        textwrap.fill(f"  {name:{width}}  {text}", _width(), subsequent_indent=indent)
        for name, text in rows.items()
    )
