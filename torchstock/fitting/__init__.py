"""The model protocol, `fit`, its result, saving, running and tracking."""
