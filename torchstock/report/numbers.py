"""Numbers as people read them."""

from torchstock.display import number

__all__ = ["number"]
