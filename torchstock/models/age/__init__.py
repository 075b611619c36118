"""What the models by age share: the population, its equations and its tables."""
