"""What the generated pages are made of: tables, docstrings, defaults and the list of meanings."""

import dataclasses
import inspect
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pp_security.cli._docstring import read_docstring


class Meanings:
    """The entries of meanings.toml. It notes those that are missing, and those that nothing asks for."""

    def __init__(self) -> None:
        self._sections = tomllib.loads(Path(__file__).with_name("meanings.toml").read_text(encoding="utf-8"))
        self._unused = {(title, name) for title, section in self._sections.items() for name in section}
        self._problems: list[str] = []

    def of(self, name: str, *titles: str) -> str:
        """From the first of these sections that has the name."""
        for title in titles:
            if name in self._sections.get(title, {}):
                self._unused.discard((title, name))
                return self._sections[title][name]
        self.report(f"{name} of {titles[0]} is described neither in a docstring nor in meanings.toml")
        return ""

    def report(self, problem: str) -> None:
        self._problems.append(problem)

    def problems(self) -> list[str]:
        unused = [f"nothing uses {name} under [{title}] in meanings.toml" for title, name in self._unused]
        return self._problems + sorted(unused)


def page(*blocks: str) -> str:
    return "\n\n".join(block for block in blocks if block) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) if lines[1:] else ""


def joined(rows: Iterable[Sequence[str]], texts: dict[str, str]) -> list[list[str]]:
    """Rows of a name and a meaning, in which the names that share one docstring entry share one row."""
    entries = set(texts.values())
    groups: dict[str, list[Sequence[str]]] = {}
    for row in rows:
        groups.setdefault(row[-1] if row[-1] in entries else row[0], []).append(row)
    return [
        [*(", ".join(cells) for cells in list(zip(*group, strict=True))[:-1]), group[0][-1]]
        for group in groups.values()
    ]


def code(*names: object) -> str:
    return ", ".join(f"`{name}`" for name in names)


def described(owner: type) -> tuple[str, dict[str, str]]:
    """A class's description, and the text on each of its fields, also from its base classes."""
    description, entries = "", {}
    for base in reversed(owner.__mro__):
        text = inspect.cleandoc(base.__doc__ or "").replace("\nAttributes:", "\nArgs:")
        description, own = read_docstring(SimpleNamespace(__doc__=text))
        entries |= own
    return description, entries


def shown_default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return "required"
    if dataclasses.is_dataclass(value):
        return code(f"{type(value).__name__}()")
    return code(repr(value).replace("'", '"'))
