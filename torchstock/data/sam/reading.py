"""The configuration of a stock: from a file, from a saved fit, or the defaults."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchstock.data.outline import Outline
from torchstock.data.sam.cfg_file import config_of
from torchstock.data.sam.config import SAMConfig
from torchstock.data.sam.entries import Entry, read_entries
from torchstock.data.sam.narrowing import narrowed
from torchstock.errors import InputError, warn

if TYPE_CHECKING:
    from torchstock.data.stock import Stock


def own_config(stock: Stock) -> SAMConfig:
    """The one that came with the stock's files, or else the defaults."""
    if stock.config_path is not None:
        return read_config(stock.config_path, stock)
    manifest = stock.origin.manifest
    if rivals := stock.origin.rival_configs:
        names = ", ".join(map(manifest.name_of, rivals))
        raise InputError(f"holds several configurations: {names}; choose one with --config", manifest.folder)
    return narrowed(stock.origin.own_settings, stock.origin.as_read or stock.outline(), stock.outline())


def read_config(path: Path, stock: Stock) -> SAMConfig:
    """A model.cfg or a TOML file, for the fleets and ages that the stock has kept."""
    kept = stock.outline()
    described = stock.origin.as_read or kept
    saved = stock.origin.saved_fit
    if saved is not None and path == saved.path:
        return narrowed(saved.config, described, kept)
    if path.suffix.casefold() == ".toml":
        return narrowed(SAMConfig.read(path), described, kept)
    entries = read_entries(path)
    described = _described(entries, path, described, kept)
    config = config_of(entries, path, described)
    if config.fbar is None:
        config = replace(config, fbar=stock.origin.own_settings.fbar)
    if config.fbar is None:
        warn(f"{path} has no $fbarRange. Fbar is over the ages with the middle half of the catch, unlike in SAM.")
    return narrowed(config, described, kept)


def _described(entries: dict[str, Entry], path: Path, as_read: Outline, kept: Outline) -> Outline:
    """A model.cfg names no fleets. It may be written for the files, or for the fleets or ages chosen from them."""
    if as_read == kept:
        return kept
    outlines = [as_read, as_read.with_ages_of(kept), kept.with_ages_of(as_read), kept]
    possible = [each for each in outlines if _has_shape_of(entries, each)]
    likely = [each for each in possible if _has_ages_of(entries, each)] or possible
    orders = {tuple(fleet.name.casefold() for fleet in each.fleets) for each in likely}
    if len(orders) > 1 and len(set(map(frozenset, orders))) == 1:
        problem = "fits the surveys in the order of their file, and also in the order of --fleets"
        raise InputError(f"{problem}; give them in the file's order, and reorder the file if need be", path)
    return likely[0] if likely else kept


def _has_shape_of(entries: dict[str, Entry], outline: Outline) -> bool:
    ages = outline.ages
    for name, age in (("minAge", ages[0]), ("maxAge", ages[-1])):
        if name in entries and entries[name].values() != [age]:
            return False
    counts = [len(entries[name].rows) for name in ("keyLogFsta", "keyLogFpar", "keyVarObs") if name in entries]
    counts += [len(entries[name].values()) for name in ("obsCorStruct", "keyBiomassTreat") if name in entries]
    return set(counts) <= {len(outline.fleets)}


def _has_ages_of(entries: dict[str, Entry], outline: Outline) -> bool:
    """Whether each survey has catchabilities at its own ages, and at no others."""
    rows = entries["keyLogFpar"].rows if "keyLogFpar" in entries else []
    for fleet, row in zip(outline.fleets, rows, strict=False):
        keyed = [age for age, key in zip(outline.ages, row.values, strict=False) if isinstance(key, int) and key >= 0]
        if fleet.kind == "survey" and keyed != fleet.ages:
            return False
    return True
