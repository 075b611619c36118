"""Biomass models: production models in discrete and continuous time, and the theta-logistic model."""
