"""Models of lengths."""
