"""Advice from a model by age."""
