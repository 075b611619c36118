"""The data warehouse: samples by haul, aggregated to a model's components, and resampled."""
