"""Many changed grids solved at once, each by the quickest way that is right for it."""
