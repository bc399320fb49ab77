"""What a compressed file may unpack to. The limits grow with the file, so a small one stays cheap."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from pp_security.errors import FileError
from pp_security.readers._text import MAX_FILE_BYTES, read_bytes

# Workbooks and CGMES files unpack to 10 to 30 times their size, with under two XML tags for each byte.
_FREE_BYTES, _BYTES_PER_BYTE = 20_000_000, 100
_FREE_TAGS, _TAGS_PER_BYTE = 1_000_000, 3
_MOST_MEMBERS, _MOST_DEPTH, _CHUNK_BYTES = 10_000, 2, 1 << 20


def unpack_limit(file_bytes: int) -> int:
    """The most bytes that a compressed file of this size may unpack to."""
    return min(_FREE_BYTES + _BYTES_PER_BYTE * file_bytes, 2 * MAX_FILE_BYTES)


def read_archive(path: Path) -> Iterator[tuple[str, bytes]]:
    """The name and the content of each file in a zip archive, and in the archives within that."""
    content = read_bytes(path)
    yield from _Unpacker(path, len(content)).members(content, 0)


class _Unpacker:
    def __init__(self, path: Path, size: int) -> None:
        self._path = path
        self._limits = {
            "bytes": unpack_limit(size),
            "XML tags": _FREE_TAGS + _TAGS_PER_BYTE * size,
            "files": _MOST_MEMBERS,
        }
        self._used = dict.fromkeys(self._limits, 0)

    def _spend(self, what: str, amount: int) -> None:
        self._used[what] += amount
        if self._used[what] > self._limits[what]:
            limit = f"{self._limits[what]:,} {what}"
            raise FileError(f"{self._path} unpacks to more than {limit}, the limit for a file of its size")

    def members(self, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                self._spend("files", len(members))
                self._spend("bytes", sum(member.file_size for member in members))
                for member in members:
                    data = self._read(archive, member)
                    if member.filename.lower().endswith(".zip") and depth < _MOST_DEPTH:
                        yield from self.members(data, depth + 1)
                    else:
                        self._spend("XML tags", data.count(b"<"))
                        yield member.filename, data
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise FileError(f"{self._path} is damaged, cut short or has a password: {error}") from error

    def _read(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
        # Only these two methods are unpacked a piece at a time, and so never far past the stated size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FileError(f"{self._path} is not packed by the usual method. Zip it again, with Deflate")
        with archive.open(member) as file:
            return b"".join(iter(lambda: file.read(_CHUNK_BYTES), b""))
