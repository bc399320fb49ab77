"""The studies and their results."""
