"""Age-structured models other than SAM."""
