"""The Laplace approximation: the joint density, its mode, the marginal objective and the standard errors."""
