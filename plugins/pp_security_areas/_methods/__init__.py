"""Ways to find areas, and to measure them."""
