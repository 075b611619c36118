"""Feeding patterns from stomach contents (Berg and Temming 2011)."""
