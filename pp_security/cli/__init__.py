"""The `pp-security` command: every registered study as a subcommand."""

from pp_security.cli._main import main

__all__ = ["main"]
