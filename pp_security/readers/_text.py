"""The one place where an input file is checked, opened and decoded."""

from __future__ import annotations

import codecs
import os
import re
import stat
import unicodedata
from pathlib import Path

from pp_security.errors import FileError, OptionError, warn

MAX_FILE_BYTES = 500_000_000
# How much of a file is looked at to tell its format.
HEAD_BYTES = 65_536

# UTF-32 first: its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What the upper half of a Western code page is mostly used for. Decoded with the wrong page,
# these bytes become box drawings, daggers and Icelandic letters.
_COMMON_LETTERS = "áàâãäçéèêíîñóôõöúüßÁÀÂÃÄÇÉÈÊÍÑÓÔÕÖÚÜ"
_RARE_LETTERS = "åæøëïìòùûÅÆØºª°\u2013\u2019\u201c\u201d€\xa0"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# No Western word has four different accented letters in a row. A ruled line repeats one.
_OTHER_ALPHABET = re.compile(rb"([\x80-\xff])(?!\1)([\x80-\xff])(?!\2)[\x80-\xff]{2,20}")
_UPPER_HALF = re.compile(rb"[\x80-\xff]")


def checked_file(path: str | os.PathLike[str]) -> Path:
    """`path` as a Path, once it is known to be a regular file within the size limit."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"expected the path of a file, not {type(path).__name__}")
    try:
        file = Path(path).expanduser()
        status = file.stat()
    except FileNotFoundError:
        raise FileError(f"{path}: no such file") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise FileError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    if not stat.S_ISREG(status.st_mode):
        raise FileError(f"{path} is {'a folder' if stat.S_ISDIR(status.st_mode) else 'not a regular file'}")
    if status.st_size > MAX_FILE_BYTES:
        raise FileError(
            f"{path} has {status.st_size / 1e6:,.0f} MB, and the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB"
        )
    if status.st_size == 0:
        raise FileError(f"{path} is empty")
    return file


def read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from error


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The text of a file, with every line ending as a newline and without a byte-order mark.

    Args:
        path: The file.
        encoding: A Python codec name. By default UTF-8, UTF-16, UTF-32, cp1252 and cp850 are told apart.
    """
    file = checked_file(path)
    data = read_bytes(file)
    try:
        return _tidy(data.decode(encoding)) if encoding else decode(data, file)
    except LookupError:
        raise OptionError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileError(f"{file}, line {line}: the text is not {encoding}") from error


def decode(data: bytes, source: object = None) -> str:
    """With a `source` to name, a code page that looks like neither of the two brings a warning."""
    for mark, codec in _MARKS:
        if data.startswith(mark):
            return _tidy(data.decode(codec, errors="replace"))
    head = data[:400]
    for high, low, codec in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return _tidy(data.decode(codec, errors="replace"))
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return _tidy(data.decode("utf-8"))
    except UnicodeDecodeError:
        pass
    # Files are pasted together, and junk follows end markers: UTF-8 lines stay UTF-8 whatever the rest is.
    lines = data.splitlines(keepends=True)
    texts = [line.decode("utf-8", "surrogateescape") for line in lines]
    legacy = [n for n, text in enumerate(texts) if not text.isascii() and _NOT_UTF8.search(text)]
    printed = b"".join(lines[n] for n in legacy[:5000] if not _CONTROL.search(lines[n]))
    page = _code_page(b"".join(_UPPER_HALF.findall(printed)))
    for n in legacy:
        # One pasted letter among several in UTF-8 leaves those alone.
        strays = len(_NOT_UTF8.findall(texts[n]))
        if len(lines[n]) - len(texts[n]) > 2 * strays:
            texts[n] = _NOT_UTF8.sub(lambda c: bytes([ord(c[0]) & 0xFF]).decode(page, "replace"), texts[n])
        else:
            texts[n] = lines[n].decode(page, "replace")
    if source and (word := _OTHER_ALPHABET.search(printed)):
        shown = word[0].decode(page, "replace")
        warn(f"{source}: read as {page}, in which a name is {shown!r}. Give encoding=")
    return _tidy("".join(texts))


def _code_page(sample: bytes) -> str:
    def likelihood(page: str) -> int:
        text = sample.decode(page, errors="replace")
        return 2 * sum(map(text.count, _COMMON_LETTERS)) + sum(map(text.count, _RARE_LETTERS))

    return max(("cp1252", "cp850"), key=likelihood)


def _tidy(text: str) -> str:
    # A file that went through two Windows conversions ends its lines with CR CR LF.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A letter and its accent must fill one column, not two.
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.lstrip("\ufeff").rstrip("\x1a\x00")
