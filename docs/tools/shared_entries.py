"""A griffe extension for docstring entries that describe several names at once, as in `low, high: ...`."""

import re

import griffe

_NAMES = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)


class SharedEntries(griffe.Extension):
    """griffe takes what follows a space for a type, so the names are joined by no-break spaces."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = _NAMES.sub(lambda names: names[0].replace(", ", ",\u00a0"), text)
