"""How a study may shape its own subcommand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Manner:
    default_out: str | None = None
    summary_only: bool = False
    network_option: str | None = None
    error: Callable[[Any], str | None] | None = None
    nothing_to_apply: Callable[[Any], str | None] | None = None
    operands: tuple[str, ...] = ()


def command(
    *,
    default_out: str | None = None,
    summary_only: bool = False,
    network_option: str | None = None,
    error: Callable[[Any], str | None] | None = None,
    nothing_to_apply: Callable[[Any], str | None] | None = None,
    operands: tuple[str, ...] = (),
) -> Callable[[F], F]:
    """Decorate a study to change what its subcommand does. Calls from Python stay as they are.

    Args:
        default_out: The file to save when none of --out, --json and --table is given. `{network}` stands
            for NETWORK without its folder and suffix.
        summary_only: Print the summary without the main table.
        network_option: An option that gets that same name of the network, unless the user gives it.
        error: Given the result, it returns a message if that is to end as an error. The result is still
            saved and printed.
        nothing_to_apply: Given the result, it returns the reason if --apply is to write nothing.
        operands: The study's first parameters, which then stand in place of NETWORK. It gets them as typed.
    """

    def mark(function: F) -> F:
        manner = Manner(default_out, summary_only, network_option, error, nothing_to_apply, operands)
        function._manner = manner  # type: ignore[attr-defined]
        return function

    return mark


def manner_of(function: Callable[..., Any]) -> Manner:
    return getattr(function, "_manner", Manner())
