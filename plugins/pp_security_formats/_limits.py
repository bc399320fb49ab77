"""The sizes past which a file is refused."""

from pp_security.errors import FileError

MAX_BUSES = 1_000_000


def cell_limit(file_bytes: int) -> int:
    """The most numbers and other cells that reading a file of this size may make."""
    return 10_000_000 + 10 * file_bytes


def check_size(source: object, buses: int) -> None:
    if buses > MAX_BUSES:
        raise FileError(f"{source} has more than {MAX_BUSES:,} buses, which is the limit")
