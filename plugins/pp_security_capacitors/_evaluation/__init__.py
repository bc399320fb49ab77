"""Solving and judging plans."""
