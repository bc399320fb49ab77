"""Running one of pandapower's converters, which log their faults and go on."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from pathlib import Path

from pandapower import pandapowerNet

from pp_security.errors import FileError, listing, warn
from pp_security_formats._limits import check_size

_LONGEST_MESSAGE = 160


class _Faults(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        # The date of a UCTE file is taken from its name, and no study needs it.
        if not record.funcName.startswith("_parse_date"):
            self.messages[" ".join(record.getMessage().split())[:_LONGEST_MESSAGE]] = None


def convert(source: Path, converter: Callable[[], pandapowerNet]) -> pandapowerNet:
    """The converter's net. What it logged becomes one warning, and its crash an error that says so."""
    # Some of its loggers are named after a class, and so lie outside pandapower's own.
    faults, root = _Faults(), logging.getLogger()
    root.addHandler(faults)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = converter()
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:_LONGEST_MESSAGE]}"
        raise FileError(f"{source}: pandapower's converter cannot make a net of it ({cause})") from error
    finally:
        root.removeHandler(faults)
    if net.bus.empty:
        raise FileError(f"{source} has no buses")
    check_size(source, len(net.bus))
    if faults.messages:
        warn(f"{source.name}: pandapower's converter reports: {listing(faults.messages, 5)}")
    net.name = source.stem
    _ensure_slack(net, source)
    return net


def _ensure_slack(net: pandapowerNet, source: Path) -> None:
    running = net.gen[net.gen["in_service"].astype(bool)]
    if net.ext_grid["in_service"].any() or running["slack"].any():
        return
    if running.empty:
        warn(f"{source.name}: the net has no slack, as no generator holds a voltage: add an ext_grid")
        return
    largest = running["p_mw"].fillna(0).idxmax()
    net.gen.loc[largest, "slack"] = True
    warn(f"{source.name}: the file names no slack, so it is the unit with the most output: gen {largest}")
