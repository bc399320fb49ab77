"""Which cases to solve."""
