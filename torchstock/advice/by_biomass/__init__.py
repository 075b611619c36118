"""Advice from a biomass model."""
