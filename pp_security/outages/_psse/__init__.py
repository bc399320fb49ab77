"""PSS/E's files for contingency analysis: `.con`, `.sub` and `.mon`."""
