"""Choosing the command, and turning every way in which it can end into a message and an exit code."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pp_security._commands import COMMANDS
from pp_security._version import __version__
from pp_security.cli._parser import PROGRAM, Parser, columns
from pp_security.errors import OptionError, SecurityError, SecurityWarning

# 1 is a study's own verdict. The last two are what a shell reports for SIGINT and SIGPIPE.
_ERROR, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Return 0 when done, 1 for a verdict of insecure, and 2 for an error."""
    words = list(sys.argv[1:] if argv is None else argv)
    ctrl_c = threading.Event()
    try:
        with _noting(ctrl_c), _messages_on_stderr():
            code = _dispatch([word for word in words if word != "--debug"])
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout again at exit, and would complain then.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = _BROKEN_PIPE
    except BaseException as error:
        code = _ERROR
        if "--debug" in words:
            traceback.print_exc()
        if isinstance(error, KeyboardInterrupt):
            ctrl_c.set()
        if not ctrl_c.is_set():
            unexpected = f"unexpected {type(error).__name__}: {error}. Add --debug to see where it arose"
            _report("error", error if isinstance(error, SecurityError) else unexpected)
    if ctrl_c.is_set():
        print("\ninterrupted", file=sys.stderr)
        return _INTERRUPTED
    return code


@contextmanager
def _noting(ctrl_c: threading.Event) -> Iterator[None]:
    """The exception does not tell: compiled code wraps it, and a search returns its best so far."""

    def handler(*_: object) -> None:
        ctrl_c.set()
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _dispatch(words: list[str]) -> int:
    if not words:
        print(_overview(), file=sys.stderr)
        return _ERROR
    command, *rest = words
    if command == "help" and rest:
        command, rest = rest[0], ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"{PROGRAM} {__version__}" if command == "--version" else _overview())
        return 0
    if command.startswith("-"):
        raise OptionError(f"the command comes first, before {command}. See {PROGRAM} --help")

    handler: Any
    if command in COMMANDS:
        module, description = COMMANDS[command]
        handler = importlib.import_module(f"{__package__}.{module}")
    else:
        from pp_security.cli._study import StudyCommand

        handler = StudyCommand(command, rest, other_commands=COMMANDS)
        description = handler.description
    parser = Parser(command, description)
    handler.add_arguments(parser)
    try:
        arguments: argparse.Namespace = parser.parse_strictly(rest)
    except SystemExit:  # after --help
        return 0
    return handler.run(arguments) or 0


def _overview() -> str:
    from pp_security.cli._study import study_summaries

    studies = study_summaries()
    commands = {name: description for name, (_, description) in COMMANDS.items()}
    width = max(map(len, [*studies, *commands]))
    return f"""\
usage: {PROGRAM} STUDY NETWORK [options]

Grid security studies for pandapower. NETWORK is a grid file, a bundled case, or a
network of pandapower.networks, such as case118.

studies:
{columns(studies, width) or "  (no plugin provides one)"}

other commands:
{columns(commands, width)}

{PROGRAM} COMMAND --help lists a command's options; --version prints the version.
Exit codes: 0 done, 1 the study's verdict is insecure, 2 error."""


def _report(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Show each warning once, as one line, and what the host and the plugins log."""
    shown: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _report("warning", message)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A bus name must not end the run on a console that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("pp_security"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SecurityWarning)
            for meant_for_programmers in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", meant_for_programmers)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
