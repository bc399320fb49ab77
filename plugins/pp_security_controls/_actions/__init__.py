"""What a plan may change."""
