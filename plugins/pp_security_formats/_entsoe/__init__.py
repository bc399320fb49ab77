"""The exchange formats of ENTSO-E, CGMES and UCTE-DEF, through pandapower's converters."""
