"""Nets in files: choosing a plugin's reader, decoding text as people save it, and writing a net."""

from pp_security.readers._archive import read_archive, unpack_limit
from pp_security.readers._check import ImportCheck, check_import
from pp_security.readers._choose import Reader, read_net
from pp_security.readers._empty import empty_net
from pp_security.readers._text import MAX_FILE_BYTES, read_text
from pp_security.readers._workbook import read_sheets
from pp_security.readers._write import write_net

__all__ = [
    "MAX_FILE_BYTES",
    "ImportCheck",
    "Reader",
    "check_import",
    "empty_net",
    "read_archive",
    "read_net",
    "read_sheets",
    "read_text",
    "unpack_limit",
    "write_net",
]
