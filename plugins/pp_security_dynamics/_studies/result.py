"""What the dynamic studies' results share."""

from __future__ import annotations

from dataclasses import dataclass

from pp_security import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicResult(Result):
    """A result that rests on dynamic data.

    Attributes:
        assumed: Whether some of that data is typical, and not the grid's own.
        notes: Sentences on what is assumed or simplified.
    """

    assumed: bool
    notes: tuple[str, ...]

    def with_notes(self, *lines: str) -> str:
        """For `summary`: a headline, further lines indented, and the notes."""
        return "\n  ".join([*lines, *self.notes])

    def plot_title(self, title: str) -> str:
        """For `plot`: the title, marked if the result rests on typical data."""
        return f"{title} (typical data)" if self.assumed else title
