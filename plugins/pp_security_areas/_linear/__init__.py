"""The grid linearised at a solution."""
