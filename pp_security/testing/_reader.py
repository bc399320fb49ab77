"""The contract of a file reader."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pp_security.errors import SecurityError
from pp_security.readers import Reader, read_net, read_text
from pp_security.readers._text import HEAD_BYTES, checked_file
from pp_security.registry import default_registry
from pp_security.testing._compare import Contract, changed_entries

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PROSE = "Minutes of the meeting\nNothing in this file describes a grid.\n"


def check_reader(
    reader: str | Reader, sample: str | os.PathLike[str], *, text: bool = True, **options: Any
) -> pandapowerNet:
    """Read a sample file and variants of it, and check the reader's conduct. Return the sample's net.

    It must claim the sample, leave it unchanged, and refuse a file of another kind. Its net must be new, have
    its elements on existing buses, and be fit for pandapower to save.

    Args:
        reader: The `Reader`, or its registered name.
        sample: A small valid file. It is not changed.
        text: Whether the format is text, which must read the same in each encoding and line ending.
        **options: The reader's own options.
    """
    import pandapower as pp

    chosen: Any = default_registry().get("register_readers", reader, kind="format")
    contract, file = Contract("reader", chosen.name), checked_file(sample)
    content = file.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)

        def read(data: bytes) -> pandapowerNet:
            copy.write_bytes(data)
            net = read_net(copy, format=chosen, **options)
            contract.require(copy.read_bytes() == data, "leave the file as it is")
            return net

        net = read(content)
        contract.require(len(net.bus), "find a bus in the sample")
        contract.require_none(_dangling(net), "connect elements to buses that exist, unlike")
        with contract.must("return a net that pandapower can save"):
            pp.from_json_string(pp.to_json(net))

        for variant, data in _variants(file, text).items():
            with contract.must(f"read the sample {variant}"):
                again = read(data)
            contract.require(again is not net, "return a new net each time")
            contract.require_none(changed_entries(net, again), f"read the same {variant}, but these differ")

        for junk in (_PROSE.encode(), bytes(range(256))):
            try:
                read(junk)
            except SecurityError:
                continue
            contract.require(False, "refuse a file that is not of its format")

    detected = chosen.detect is not None and chosen.detect(read_text(file)[:HEAD_BYTES])
    contract.require(detected or chosen.detect is None, "detect its own sample")
    contract.require(detected or file.name.lower().endswith(chosen.suffixes), "claim the sample's suffix")
    contract.require(chosen.detect is None or not chosen.detect(_PROSE), "not detect text of another kind")
    return net


def _variants(file: Path, text: bool) -> dict[str, bytes]:
    variants = {"a second time": file.read_bytes()}
    if text:
        content = read_text(file)
        variants["with a byte-order mark"] = content.encode("utf-8-sig")
        variants["with CRLF line endings"] = content.replace("\n", "\r\n").encode()
        variants["in UTF-16"] = content.encode("utf-16")
    return variants


def _dangling(net: pandapowerNet) -> list[str]:
    from pandapower.toolbox import element_bus_tuples

    return [
        f"{table}.{column}"
        for table, column in element_bus_tuples()
        if not net[table][column].isin(net.bus.index).all()
    ]
