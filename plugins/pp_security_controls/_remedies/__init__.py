"""The study `remedies`: from a violation to an action."""
