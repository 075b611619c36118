"""Which of the objects in R files is the assessment."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from torchstock.data.manifest import Manifest
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.r.serialised import SUFFIXES, read_objects
from torchstock.errors import InputError

SAM_FIT = "sam"
STOCK = "FLStock"
INDICES = "FLIndices"
SINGLE_INDICES = ("FLIndex", "FLIndexBiomass")
_DEEPEST_LIST = 3
_COMMON_WORDS = {"stk", "stock", "stocks", "idx", "index", "indices", "ind", "tun"}
_MOST_NAMED = 12
Named = tuple[str, RObject]


class UsableObject(NamedTuple):
    """An object of a `kind` that we can use. Within a list its name is as R has it: fits$base, or fits[[2]]."""

    path: Path
    name: str
    kind: str
    item: RObject


@contextmanager
def explained(candidate: UsableObject) -> Iterator[None]:
    """An object that is not what its class says gets a message, like any bad input."""
    try:
        yield
    except Malformed as error:
        problem = f"{candidate.name} is not a whole {candidate.kind} object: {error}"
        raise InputError(f"{problem}; save it again in R", candidate.path) from None


def _kind_of(item: RObject) -> str:
    """Empty for one that we cannot use."""
    kinds = [kind for kind in (SAM_FIT, STOCK, INDICES, *SINGLE_INDICES) if kind in item.classes]
    return kinds[0] if kinds else ""


def objects_among(objects: Sequence[Named], is_wanted: Callable[[RObject], object]) -> list[Named]:
    """Those that are wanted, also from within the lists that are not. Each is named as R would reach it."""
    found = []
    seen: set[RObject] = set()
    level = objects
    for _ in range(_DEEPEST_LIST):
        deeper = []
        for name, item in level:
            if item in seen:
                continue
            seen.add(item)
            if is_wanted(item):
                found.append((name, item))
            else:
                inner = enumerate(item.items(), 1)
                deeper += [(f"{name}${own}" if own else f"{name}[[{place}]]", each) for place, (own, each) in inner]
        level = deeper
    return found


def candidates_in(path: Path) -> tuple[list[UsableObject], list[str]]:
    """Also the names of the file's objects."""
    objects = read_objects(path).items()
    found = [UsableObject(path, name, _kind_of(item), item) for name, item in objects_among(objects, _kind_of)]
    return found, [name for name, _ in objects]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")


def _is_called(candidate: UsableObject, name: str) -> bool:
    """By its whole name, by the last part of that, or by its file."""
    last = candidate.name.rpartition("$")[2]
    number = candidate.name.rpartition("[[")[2].removesuffix("]]")
    return name.casefold() in (each.casefold() for each in (candidate.name, last, number, candidate.path.name))


def choose(paths: Sequence[Path], stock: str | None, manifest: Manifest) -> tuple[UsableObject, list[UsableObject]]:
    """A SAM fit or an FLStock, and the indices that go with the latter."""
    contents = [candidates_in(path) for path in paths]
    found = [candidate for candidates, _ in contents for candidate in candidates]
    stocks = [candidate for candidate in found if candidate.kind in (SAM_FIT, STOCK)]
    place = paths[0] if len(paths) == 1 else manifest.folder
    if not stocks:
        held = _listed([name for _, names in contents for name in names]) or "nothing"
        raise InputError(f"holds {held}, but no SAM fit and no FLStock; save one of those in R", place)
    labels = [x.name if len(paths) == 1 else f"{x.name} in {manifest.name_of(x.path)}" for x in stocks]
    chosen = stocks
    if stock is not None:
        chosen = [x for x in stocks if x.name == stock] or [x for x in stocks if _is_called(x, stock)]
    if not chosen:
        raise InputError(f"has no stock {stock!r}; it has {_listed(labels)}", place)
    if len(chosen) > 1:
        remedy = "choose one with --stock" if len(paths) == 1 else "give one file, or choose with --stock"
        raise InputError(f"holds several assessments: {_listed(labels)}; {remedy}", place)
    if others := [label for label, candidate in zip(labels, stocks, strict=True) if candidate is not chosen[0]]:
        manifest.assume(f"The other assessments are not used: {_listed(others)}.")
    if chosen[0].kind == SAM_FIT:
        return chosen[0], []
    indices = _indices_for(chosen[0], found, len(stocks))
    if indices:
        is_doubtful = len(stocks) > 1 and not all(_belong_together(chosen[0], each) for each in indices)
        manifest.assume(f"The indices of {chosen[0].name} are {_listed([x.name for x in indices])}.", is_doubtful)
    return chosen[0], indices


def _indices_for(stock: UsableObject, found: Sequence[UsableObject], stock_count: int) -> list[UsableObject]:
    indices = [each for each in found if each.kind in (INDICES, *SINGLE_INDICES)]
    if not indices and stock_count == 1:
        indices = _indices_beside(stock.path)
    indices = [each for each in indices if each.path == stock.path] or indices
    if stock_count > 1 or sum(each.kind == INDICES for each in indices) > 1:
        matching = [each for each in indices if _belong_together(stock, each)]
        if indices and len(matching) != 1 and sum(each.kind == INDICES for each in indices) != 1:
            problem = f"holds several sets of indices: {_listed([each.name for each in indices])}"
            raise InputError(f"{problem}; save the stock with only its own", stock.path)
        indices = matching or indices
    return [each for each in indices if each.kind == INDICES] or indices


def _belong_together(stock: UsableObject, indices: UsableObject) -> bool:
    """As cod and cod.idx, stocks$cod and indices$cod, or cod$stk and cod$idx do."""
    words = [set(re.split(r"[$._]", each.name.casefold())) - _COMMON_WORDS for each in (stock, indices)]
    return bool(words[0]) and words[0] == words[1]


def _indices_beside(path: Path) -> list[UsableObject]:
    """FLR's users often save the stock and its indices apart."""
    found = []
    for other in sorted(path.parent.iterdir()):
        if other.suffix.casefold() in SUFFIXES and other.name != path.name and not other.name.startswith("."):
            try:
                candidates = candidates_in(other)[0]
            except InputError:
                continue
            if not any(each.kind in (SAM_FIT, STOCK) for each in candidates):
                found += candidates
    return found
