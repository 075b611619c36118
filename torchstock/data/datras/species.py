"""Species by WoRMS code (AphiaID), and the common commercial ones by name."""

from __future__ import annotations

import difflib
from numbers import Integral

from torchstock.errors import InputError

# English name, scientific name, AphiaID, and the ITIS numbers (TSN) by which older files know it.
_SPECIES = (
    ("anchovy", "Engraulis encrasicolus", 126426, (161831, 161832)),
    ("anglerfish", "Lophius piscatorius", 126555, (164501,)),
    ("black-bellied anglerfish", "Lophius budegassa", 126554, (164502,)),
    ("blue whiting", "Micromesistius poutassou", 126439, (164774,)),
    ("brill", "Scophthalmus rhombus", 127150, (172749,)),
    ("cod", "Gadus morhua", 126436, (164712,)),
    ("dab", "Limanda limanda", 127139, (172881,)),
    ("flounder", "Platichthys flesus", 127141, (172894,)),
    ("four-spot megrim", "Lepidorhombus boscii", 127145, (172834,)),
    ("grey gurnard", "Eutrigla gurnardus", 150637, (167044,)),
    ("haddock", "Melanogrammus aeglefinus", 126437, (164744,)),
    ("hake", "Merluccius merluccius", 126484, (164795,)),
    ("herring", "Clupea harengus", 126417, (161722,)),
    ("horse mackerel", "Trachurus trachurus", 126822, (168588,)),
    ("lemon sole", "Microstomus kitt", 127140, (172888,)),
    ("lesser sandeel", "Ammodytes marinus", 126751, (171677,)),
    ("ling", "Molva molva", 126461, (164760,)),
    ("mackerel", "Scomber scombrus", 127023, (172414,)),
    ("megrim", "Lepidorhombus whiffiagonis", 127146, (172835,)),
    ("norway lobster", "Nephrops norvegicus", 107254, (97317,)),
    ("norway pout", "Trisopterus esmarkii", 126444, (164756,)),
    ("plaice", "Pleuronectes platessa", 127143, (172902,)),
    ("pollack", "Pollachius pollachius", 126440, (164728,)),
    ("saithe", "Pollachius virens", 126441, (164727,)),
    ("sardine", "Sardina pilchardus", 126421, (161813,)),
    ("sea bass", "Dicentrarchus labrax", 126975, (170317,)),
    ("sole", "Solea solea", 127160, (173001, 173002)),
    ("sprat", "Sprattus sprattus", 126425, (161789,)),
    ("spurdog", "Squalus acanthias", 105923, (160617,)),
    ("striped red mullet", "Mullus surmuletus", 126986, (169418,)),
    ("turbot", "Scophthalmus maximus", 127149, (172748, 616195)),
    ("whiting", "Merlangius merlangus", 126438, (164758,)),
    ("witch", "Glyptocephalus cynoglossus", 127136, (172873,)),
)
APHIA_OF_TSN = {tsn: aphia for _, _, aphia, numbers in _SPECIES for tsn in numbers}
ACCEPTED = {154473: 127149}
"""Codes that WoRMS has replaced: Psetta maxima is now Scophthalmus maximus."""
_BY_NAME = {name.casefold(): aphia for english, scientific, aphia, _ in _SPECIES for name in (english, scientific)}
_NAMES = {aphia: name for name, _, aphia, _ in _SPECIES}


def species_code(species: int | str) -> int:
    text = " ".join(str(species).replace("_", " ").split()).casefold()
    if isinstance(species, Integral) or (text.isascii() and text.isdecimal() and len(text) < 10):
        return ACCEPTED.get(int(species), int(species))
    if text not in _BY_NAME:
        close = difflib.get_close_matches(text[:50], _BY_NAME, n=3) or [name for name in _BY_NAME if name in text]
        hint = f"did you mean {' or '.join(close[:3])}? Otherwise give" if close else "give"
        raise InputError(f"the species {species!r} is not known by name; {hint} its WoRMS code, as 126436 for cod")
    return _BY_NAME[text]


def species_name(code: int) -> str:
    return _NAMES.get(code, str(code))
