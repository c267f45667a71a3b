"""Text to checked terms: all that may be evaluated, and no tables."""
