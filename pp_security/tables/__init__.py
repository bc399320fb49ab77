"""Side tables (outage lists, ratings, load levels, machine data) as people keep them: CSV or xlsx."""

from pp_security.tables._read import read_table

__all__ = ["read_table"]
