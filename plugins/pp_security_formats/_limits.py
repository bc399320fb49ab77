"""The size past which a grid is refused."""

from pp_security.errors import FileError

MAX_BUSES = 1_000_000


def check_size(source: object, buses: int) -> None:
    if buses > MAX_BUSES:
        raise FileError(f"{source} has more than {MAX_BUSES:,} buses, which is the limit")
