"""The parts of a Google-style docstring that become a command's help."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

_ARGUMENT_SECTIONS = ("Args", "Arguments", "Keyword Args", "Parameters")
_OTHER_SECTIONS = ("Returns?", "Yields", "Raises", "Warns", "Examples?", "Notes?", "References")
_SECTION = re.compile(f"^({'|'.join(_ARGUMENT_SECTIONS + _OTHER_SECTIONS)}): *$", re.MULTILINE)
_ENTRY = re.compile(r"^(\*{0,2}\w+(?:, *\w+)*) *(?:\(.*?\))?:", re.MULTILINE)


def read_docstring(function: Callable[..., Any]) -> tuple[str, dict[str, str]]:
    """The text above the first section, and each argument's text on one line."""
    description, *parts = _SECTION.split(inspect.getdoc(function) or "")
    arguments: dict[str, str] = {}
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title in _ARGUMENT_SECTIONS:
            indented = re.split(r"^\S", body, maxsplit=1, flags=re.MULTILINE)[0]
            _, *entries = _ENTRY.split(textwrap.dedent(indented))
            for names, text in zip(entries[::2], entries[1::2], strict=True):
                arguments |= {name.strip(" *"): " ".join(text.split()) for name in names.split(",")}
    return description.strip(), arguments
