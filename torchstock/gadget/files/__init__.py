"""Gadget's input files, and the definition of a model that they are read into."""
