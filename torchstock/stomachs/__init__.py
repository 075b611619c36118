"""Stomach contents: feeding patterns and daily rations. `torchstock.samples` exports them."""
