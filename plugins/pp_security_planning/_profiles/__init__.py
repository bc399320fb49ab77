"""Profiles of power from frames, files and the net itself."""
