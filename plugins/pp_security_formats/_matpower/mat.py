"""MAT files of versions 5 to 7, as far as a case needs them: real matrices, text, cells and structs.

`scipy.io.loadmat` would do, but one wrong byte in an uncompressed file can crash the interpreter there.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pp_security.errors import FileError
from pp_security.readers import unpack_limit

_HEADER_BYTES, _MAX_DEPTH = 128, 20
# Each element counts as this much more, for the objects that are made of it.
_ELEMENT_BYTES = 40
# Types of data elements.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED, _UTF8 = 14, 15, 16
_CODE_UNITS = {**_NUMBERS, 17: "u2", 18: "u4"}
# Classes of arrays.
_CELL, _STRUCT, _CHAR, _NUMERIC, _COMPLEX_FLAG = 1, 2, 4, range(6, 16), 0x800

Element = tuple[int, memoryview]


def load_mat(source: Path) -> dict[str, Any]:
    """The fields of the case in a file: a struct of any name, or loose variables."""
    data = source.read_bytes()
    if data.startswith(b"MATLAB 7.3"):
        raise FileError(f"{source} is a MAT file of version 7.3. Save it with save(..., '-v7')")
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise FileError(f"{source} is not a MAT file of version 5 to 7. Save it with save(..., '-v7')")
    try:
        variables = dict(_Decoder(order, source, len(data)).variables(memoryview(data)[_HEADER_BYTES:]))
    except (ValueError, LookupError, struct.error, zlib.error) as error:
        raise FileError(f"{source} is damaged or cut short: {error}") from error
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise FileError(f"{source} holds several cases, and none is called mpc: {', '.join(cases)}")
    return cases.get("mpc") or next(iter(cases.values()), variables)


class _Decoder:
    def __init__(self, order: str, source: Path, file_bytes: int) -> None:
        self._order, self._source = order, source
        self._bytes_left = unpack_limit(file_bytes)

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise FileError(f"{self._source} unpacks to more than the limit for a file of its size")

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(data):
            for element in (
                self._elements(self._unpack(content)) if kind == _COMPRESSED else [(kind, content)]
            ):
                yield self._array(element, 0)

    def _unpack(self, content: memoryview) -> memoryview:
        unpacked = zlib.decompressobj().decompress(content, self._bytes_left + 1)
        self._spend(len(unpacked))
        return memoryview(unpacked)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position < len(data):
            self._spend(_ELEMENT_BYTES)
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if kind >> 16:
                # Up to four bytes share the tag's place.
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                size = 0
            elif position + 8 + size > len(data):
                raise ValueError("an element runs past the end")
            else:
                yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, element: Element, types: dict[int, str] = _NUMBERS) -> np.ndarray:
        if element[0] not in types:
            raise ValueError(f"numbers are expected, not an element of type {element[0]}")
        return np.frombuffer(element[1], self._order + types[element[0]])

    def _whole_numbers(self, element: Element) -> list[int]:
        numbers = self._numbers(element)
        if numbers.dtype.kind == "f" or not 0 < len(numbers) <= 32 or (numbers < 0).any():
            raise ValueError("an array has a wrong size or class")
        return numbers.tolist()

    def _array(self, element: Element, depth: int) -> tuple[str, Any]:
        """An array's name and value. The value is None for a class that no power flow data has."""
        if element[0] != _ARRAY or depth > _MAX_DEPTH:
            raise ValueError(f"an array is expected, at a depth of at most {_MAX_DEPTH}")
        if not (parts := list(self._elements(element[1]))):
            return "", np.empty((0, 0))
        flags = self._whole_numbers(parts[0])[0]
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC) or flags & _COMPLEX_FLAG:
            return "", None
        shape, name, rest = self._whole_numbers(parts[1]), bytes(parts[2][1]).decode("latin-1"), parts[3:]
        if kind == _CELL:
            return name, [self._array(part, depth + 1)[1] for part in rest]
        if kind == _STRUCT:
            return name, self._struct(rest, depth) if math.prod(shape) == 1 else None
        if not math.prod(shape):
            return name, "" if kind == _CHAR else np.empty((0, 0))
        if kind == _CHAR:
            self._spend(_ELEMENT_BYTES * min(shape[0], len(rest[0][1])))
            return name, self._text(rest[0], shape[0])
        with np.errstate(invalid="ignore"):
            return name, self._numbers(rest[0]).astype(float).reshape(shape, order="F")

    def _struct(self, parts: list[Element], depth: int) -> dict[str, Any]:
        width, names = self._whole_numbers(parts[0])[0], bytes(parts[1][1]).decode("latin-1")
        self._spend(_ELEMENT_BYTES * len(names) // (width or 1))
        fields = [
            names[start : start + width].partition("\0")[0] for start in range(0, len(names), width or 1)
        ]
        return {field: self._array(part, depth + 1)[1] for field, part in zip(fields, parts[2:], strict=True)}

    def _text(self, element: Element, rows: int) -> str | list[str]:
        if element[0] == _UTF8:
            text = bytes(element[1]).decode("utf-8", "replace")
        else:
            with np.errstate(invalid="ignore"):
                text = (
                    self._numbers(element, _CODE_UNITS).astype("<u4").tobytes().decode("utf-32-le", "replace")
                )
        # A matrix of characters is stored by columns.
        return text if rows == 1 else [text[row::rows] for row in range(min(rows, len(text)))]
