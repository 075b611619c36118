"""The search for each member's parameters."""
