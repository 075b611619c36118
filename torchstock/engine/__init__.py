"""The engine: batched Laplace approximations of any latent-variable model. It knows nothing of fish.

These are the pieces from which a subclass of `torchstock.Model` states its density.
"""

from torchstock.engine.autodiff.densities import Normal
from torchstock.engine.autodiff.terms import Latent, Term
from torchstock.engine.parameters import Parameter

__all__ = ["Latent", "Normal", "Parameter", "Term"]
