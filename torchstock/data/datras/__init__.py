"""Trawl surveys in the exchange format of ICES's DATRAS database."""
