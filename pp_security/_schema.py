"""Names of pandapower's tables and columns that several parts of the host rely on."""

# The tables of branches that have ratings, with their bus columns.
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
BRANCH_TABLES = tuple(BRANCH_ENDS)
WINDINGS = ("hv", "mv", "lv")

# What a reader may make of a file's branch between two buses.
FILE_BRANCH_TABLES = ("line", "trafo", "impedance", "switch")

# The table that a switch's `et` names.
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
SWITCH_KINDS = {table: kind for kind, table in SWITCHED_TABLES.items()}

# Other headers under which a side table names an element.
ELEMENT_ALIASES = {"table": "element", "element_type": "element", "index": "element_index"}


def status_column(table: str) -> str:
    """The column that says whether a row is connected."""
    return "closed" if table == "switch" else "in_service"
