"""A griffe extension that fits the API pages to our docstrings."""

import re

import griffe

_NAMES = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)


class OurDocstrings(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """An attribute that the class's docstring describes needs no empty heading of its own."""
        text = cls.docstring.value if cls.docstring else ""
        for name, attribute in list(cls.members.items()):
            is_bare = isinstance(attribute, griffe.Attribute) and not attribute.docstring
            if is_bare and re.search(rf"^    (\w+,\s)*{name}[,:]", text, re.MULTILINE):
                del cls.members[name]

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """In `low, high: ...`, griffe takes what follows a plain space for a type."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = _NAMES.sub(lambda names: names[0].replace(", ", ",\u00a0"), text)
