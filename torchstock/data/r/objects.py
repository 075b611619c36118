"""An R object as plain data, and ways to look into one that may not be what it claims."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Kind = Literal["null", "numbers", "text", "list", "symbol", "code"]


class Malformed(ValueError):
    """An object lacks a part, or has it in another form. The message names the part."""


@dataclass(eq=False, repr=False)
class RObject:
    """Environments may hold themselves, so never walk one blindly.

    Attributes:
        kind: "numbers" are logical, integer or double. Lists, pairlists and environments are all a "list".
            Functions and whatever else is of no use here are "code". An S4 object is "null", with slots as attributes.
        value: for numbers an array with NaN for NA; for text a list with None for NA; for a list its items.
    """

    kind: Kind
    value: Any = None
    attributes: dict[str, RObject] = field(default_factory=dict)

    def attribute(self, name: str) -> RObject:
        return self.attributes.get(name, NULL)

    @property
    def is_empty(self) -> bool:
        return self.kind in ("null", "code") or len(self.value) == 0

    @property
    def classes(self) -> list[str]:
        given = self.attribute("class")
        return given.texts("a class") if given.kind == "text" else []

    @property
    def names(self) -> list[str]:
        """One for each element, empty where it has none."""
        count = 0 if self.is_empty else len(self.value)
        given = self.attribute("names")
        return given.texts("names") if given.kind == "text" and len(given.value) == count else [""] * count

    def items(self) -> list[tuple[str, RObject]]:
        """Of a list, by name; none of anything else."""
        return list(zip(self.names, self.value, strict=True)) if self.kind == "list" else []

    def get(self, name: str) -> RObject:
        """A list's first item of this name, or NULL."""
        return next((item for own, item in self.items() if own == name), NULL)

    def numbers(self, what: str, axes: int | None = None) -> np.ndarray:
        """In the shape of its `dim`, which must have so many axes if that is given."""
        if self.kind != "numbers":
            raise Malformed(f"{what} is missing or not numeric")
        dim = self.attribute("dim")
        shape = dim.value if dim.kind == "numbers" else np.array([len(self.value)])
        is_shape = len(shape) <= 32 and ((shape >= 0) & (shape < 2**31) & (shape == np.floor(shape))).all()
        if not is_shape or np.prod(shape) != len(self.value) or axes not in (None, len(shape)):
            raise Malformed(f"{what} has the wrong dimensions")
        return self.value.reshape(shape.astype(int), order="F")

    def integers(self, what: str, axes: int | None = None) -> np.ndarray:
        values = self.numbers(what, axes)
        if not ((np.abs(values) < 2**31) & (values == np.floor(values))).all():
            raise Malformed(f"{what} has values that are not whole numbers")
        return values.astype(int)

    def texts(self, what: str) -> list[str]:
        """NA is empty."""
        if self.kind != "text":
            raise Malformed(f"{what} is missing or not text")
        return [each or "" for each in self.value]

    def labels(self, axis: int, what: str) -> list[str]:
        """An array's dimnames along one axis."""
        dimnames = self.attribute("dimnames").items()
        if axis >= len(dimnames):
            raise Malformed(f"{what} has no dimnames")
        labels = dimnames[axis][1].texts(f"the dimnames of {what}")
        shape = self.numbers(what).shape
        if axis >= len(shape) or len(labels) != shape[axis]:
            raise Malformed(f"{what} has dimnames of the wrong length")
        return labels


NULL = RObject("null")


def named_list(pairs: list[tuple[str, RObject]]) -> RObject:
    names = RObject("text", [name for name, _ in pairs])
    return RObject("list", [item for _, item in pairs], {"names": names})
