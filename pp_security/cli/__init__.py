"""The `pp-security` command: every registered study as a subcommand."""

from pp_security.cli._command import command
from pp_security.cli._main import main
from pp_security.cli._network import load_network

__all__ = ["command", "load_network", "main"]
