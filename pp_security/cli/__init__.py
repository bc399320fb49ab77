"""The `pp-security` command: every registered study as a subcommand."""

from pp_security.cli._command import command
from pp_security.cli._main import main

__all__ = ["command", "main"]
