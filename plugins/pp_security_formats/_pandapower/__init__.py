"""pandapower's own JSON and Excel files, opened without running what they name."""
