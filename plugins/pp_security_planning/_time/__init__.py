"""Security at every step of profiles."""
