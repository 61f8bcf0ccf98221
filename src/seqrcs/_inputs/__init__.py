"""Check what callers pass, and turn it into positions, labels and column sources."""
