"""Gadget: stocks by area, age and length (Taylor and others 2007)."""
