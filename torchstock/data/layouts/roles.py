"""What a table is for, by the name that SAM, the Lowestoft programs, TAF or FLR give it. Roles have SAM's names."""

from __future__ import annotations

import re

BIOLOGY_ROLES = {
    "sw": "stock_weight",
    "mo": "maturity",
    "nm": "natural_mortality",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
CATCH_ROLES = {"cw": "catch_weight", "lw": "landing_weight", "dw": "discard_weight", "lf": "landed_fraction"}
"""With the attribute of `Stock` or `Fleet` that each fills."""
NUMBERS = ("cn", "ln", "dn")
BY_FLEET = (*NUMBERS, *CATCH_ROLES, "pf")

MEANINGS = {
    "cn": "catch numbers",
    "ln": "landed numbers",
    "dn": "discarded numbers",
    "la": "total landings",
    "cw": "catch weight",
    "lw": "landing weight",
    "dw": "discard weight",
    "lf": "landed fraction",
    "sw": "stock weight",
    "mo": "maturity",
    "nm": "natural mortality",
    "pf": "F before spawning",
    "pm": "M before spawning",
}
_OTHER_NAMES = {
    "cn": ("canum", "catage", "catch_n"),
    "ln": ("lanum", "latage", "landings_n"),
    "dn": ("dinum", "datage", "discards_n"),
    "la": ("caton", "laton"),
    "cw": ("weca", "wcatch", "catch_wt"),
    "lw": ("wela", "wlandings", "landings_wt"),
    "dw": ("wedi", "wdiscards", "discards_wt"),
    "lf": ("landfrac", "lfrac"),
    "sw": ("west", "wstock", "stock_wt"),
    "mo": ("matprop", "mat"),
    "nm": ("natmor", "natmort", "m"),
    "pf": ("fprop", "propf", "harvest_spwn"),
    "pm": ("mprop", "propm", "m_spwn"),
}
TUNING_NAMES = ("survey", "tun", "tuning", "fleet", "surveys", "fleets")
"""Of a Lowestoft survey file, in the order in which one is preferred."""
RESULTS = ("natage", "fatage", "summary", "stock_n", "harvest", "catch", "landings", "discards", "stock")
"""What an assessment puts out, and totals that follow from the tables."""


def key_of(name: str) -> str:
    """A name without letter case, and with _ between its words."""
    return re.sub(r"[\s._-]+", "_", name.strip().casefold())


ROLE_BY_NAME = {
    name: role
    for role, names in _OTHER_NAMES.items()
    for name in (role, *names, key_of(MEANINGS[role]))
    if name not in ("ln", "dn")
}


def role_of(name: str) -> str | None:
    return ROLE_BY_NAME.get(key_of(name))
