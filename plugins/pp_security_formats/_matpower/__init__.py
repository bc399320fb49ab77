"""MATPOWER case files: `.m` scripts, which are interpreted and never run, and `.mat` files."""
