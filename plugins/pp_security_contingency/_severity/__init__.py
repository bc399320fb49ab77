"""How bad a solved case is."""
