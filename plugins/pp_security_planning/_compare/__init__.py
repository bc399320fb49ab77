"""Two results of one study, side by side."""
