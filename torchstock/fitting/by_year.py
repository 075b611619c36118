"""Which of a model's derived quantities have a value for each year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch

from torchstock.engine.autodiff.terms import Expression, Latent, leaves
from torchstock.errors import InputError, warn
from torchstock.fitting.model import REGISTRY, Model

Shapes = Mapping[str, Sequence[int]]


def series_names(model: Model, shapes: Shapes) -> list[str]:
    """Those that are series, of derived quantities with these shapes, the member axis first."""
    declared = _declared(model, shapes)
    one_a_year = [name for name, shape in shapes.items() if tuple(shape[1:]) == (len(model.years),)]
    for name in declared:
        if name not in one_a_year:
            raise InputError(
                f"{name} is among the `yearly_quantities` of {model.family}, which has {len(model.years)} years, but "
                f"without the member axis its shape is {list(shapes[name][1:])}; give it one value for each year"
            )
    if _declaration_is_complete(model):
        return declared
    _warn_of_guesses(model, [name for name in one_a_year if name not in declared])
    return one_a_year


def _declared(model: Model, shapes: Shapes) -> list[str]:
    declaration = model.yearly_quantities
    if not _declaration_is_complete(model):
        # A parent's "all" says nothing of what a subclass adds, and the subclass may drop some of the parent's names.
        inherited = declaration if isinstance(declaration, tuple | list) else ()
        return [name for name in shapes if name in inherited]
    if declaration == "all":
        return [name for name, shape in shapes.items() if len(shape) > 1]
    if not isinstance(declaration, tuple | list):
        raise InputError(f'the `yearly_quantities` of {model.family} must be "all" or a tuple, as in ("log_ssb",)')
    unknown = [name for name in declaration if name not in shapes]
    if unknown and shapes and model.family not in REGISTRY:
        raise InputError(
            f"{unknown[0]} is among the `yearly_quantities` of {model.family}, but `derived` does not give it; "
            f"choose from {', '.join(shapes) or 'none'}"
        )
    return [name for name in shapes if name in declaration]


def _declaration_is_complete(model: Model) -> bool:
    """Not if it is inherited by a class with a `derived` of its own, which may add quantities."""
    for holder in (model, *type(model).__mro__):
        if "yearly_quantities" in vars(holder):
            return model.yearly_quantities is not None
        if "derived" in vars(holder):
            return False
    return False


def _warn_of_guesses(model: Model, names: Sequence[str]) -> None:
    """A model that declares nothing gets years for every vector of that length, which may be a coincidence."""
    if not names or model.family in REGISTRY:
        return
    first = model.select([0])
    with torch.no_grad():
        expressions = first.derived(first.theta.unpack())
    guessed = [name for name in names if not _follows_time(expressions[name], model)]
    if guessed:
        warn(
            f"{', '.join(guessed)} of {model.family} is labelled with years only because it has {len(model.years)} "
            "values; list the quantities that are by year in the class's `yearly_quantities`, or set that to ()"
        )


def _follows_time(expression: Expression, model: Model) -> bool:
    """Whether its elements are made of latent values of ever later times."""
    for leaf in leaves(expression):
        if isinstance(leaf, Latent) and leaf.index.shape == (len(model.years),):
            times = leaf.index // model.states.shape[2]
            if bool((times.diff() > 0).all()):
                return True
    return False
