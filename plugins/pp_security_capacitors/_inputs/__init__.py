"""What the user states: banks, levels, limits and sites."""
