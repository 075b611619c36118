"""Typed containers, and the readers and writers of each file format."""
