"""One run: evaluating cases, keeping the worst, and saving progress."""
