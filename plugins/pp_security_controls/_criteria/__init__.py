"""What a plan is judged by."""
