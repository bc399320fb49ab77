"""How much more the grid can carry: one search, and the two studies on it."""
