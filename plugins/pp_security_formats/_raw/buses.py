"""What the records of several sections share: references to buses, and ratings."""

from __future__ import annotations

from typing import Any

from pp_security_formats._records import Record

NOT_CONNECTED = "these devices are at no bus of the grid, and are left out"


class Buses:
    """The rows of the bus data, by number."""

    def __init__(self, rows: list[dict[str, Any]]) -> None:
        self._rows = {row["number"]: row for row in rows}

    def __contains__(self, number: int) -> bool:
        return number in self._rows

    def number(self, record: Record, name: str) -> int:
        # A minus sign marks the metered end.
        number = abs(record.integer(name))
        if number not in self._rows:
            raise record.fault(name, f"{number} is not among the buses")
        return number

    def base_kv(self, number: int) -> float:
        return self._rows[number]["vn_kv"]

    def vm_pu(self, number: int) -> float:
        return self._rows[number]["vm_pu"]


def ratings(record: Record) -> dict[str, float]:
    """By custom the first rating is the normal one, and the second holds after an outage."""
    first, second, third = (record.number(f"RATE{n}", 0) for n in (1, 2, 3))
    return {
        "rating_mva": first,
        "emergency_rating_mva": second,
        "rating_b_mva": second,
        "rating_c_mva": third,
    }
