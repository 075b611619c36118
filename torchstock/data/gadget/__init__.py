"""Gadget2 models: what they consist of, and their files."""
