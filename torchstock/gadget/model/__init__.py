"""Gadget's simulation and its likelihood components, as a torch module."""
