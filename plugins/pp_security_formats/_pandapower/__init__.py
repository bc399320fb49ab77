"""pandapower's own JSON, Excel and SQLite files, opened without running what they name."""
