"""Fitting as the options ask: from one start or several, or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.fitting.fit import fit, quick_fit
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.studies._search import search
from torchstock.workflow.building import Built, build, family_of, saved_fits
from torchstock.workflow.options import ModelOptions, SearchOptions

USUAL_STARTS = 8


class Fitted(NamedTuple):
    """`starts` has a member for each start, the best first, after a search of Gadget's kind."""

    fit: Fit
    starts: Fit | None = None


def build_all(paths: Sequence[Path], options: ModelOptions, how: SearchOptions) -> list[Built]:
    """The models at these paths, each under a label of its own."""
    if not how.optimise:
        options = _at_saved_estimates(paths, options)
    inputs = [build(path, options) for path in paths]
    labels = [label for built in inputs for model in built.models for label in model.labels]
    if len(set(labels)) < len(labels) == len(paths):
        for built, name in zip(inputs, distinct_names(paths), strict=True):
            built.models = [model.select([0], [name]) for model in built.models]
    return inputs


def _at_saved_estimates(paths: Sequence[Path], options: ModelOptions) -> ModelOptions:
    """Without optimising, the parameters "as they are given" in SAM's saved fit are its estimates."""
    if not options.leaves_model_as_found() or not all(family_of(path, options) == "sam" for path in paths):
        return options
    with warnings.catch_warnings(action="ignore"):
        saved = saved_fits([build(path, options) for path in paths])
    return options if None in saved else replace(options, from_saved=True)


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    parts = [path.resolve().parts for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["/".join(each[-depth:]) for each in parts]
        if len(set(names)) == len(paths):
            return names
    raise InputError("the same path was given twice; give each once")


def search_for(options: ModelOptions, how: SearchOptions | None = None) -> SearchOptions:
    """Whoever starts from SAM's saved estimates wants SAM's optimum, so no other start is tried unless asked for."""
    how = how or SearchOptions()
    return replace(how, starts=1) if options.from_saved and how.optimise and how.starts is None else how


def fitted(models: Sequence[Model], how: SearchOptions, **keywords: Any) -> Fitted:
    """`keywords` are those of `torchstock.fit`."""
    first = models[0]
    is_single = len(models) == len(first) == 1
    has_own_search = bool(how.annealing or how.pattern)
    if (how.starts is not None or has_own_search) and not how.optimise:
        raise InputError("--starts, --annealing and --pattern are for a fit that is optimised; remove them")
    if has_own_search and not is_single:
        raise InputError("--annealing and --pattern are for a single fit; remove them")
    if not how.optimise:
        return Fitted(Fit.join([_evaluated(model, keywords) for model in models]))
    starts = how.starts if how.starts is not None else 1 if has_own_search else _usual_starts(models)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ member")  # the summary says it
        if not has_own_search and not (is_single and isinstance(first, Gadget) and starts != 1):
            return Fitted(fit(models, progress=not is_single, starts=starts, seed=how.seed, **keywords))
        found = search(
            first, starts, seed=how.seed, annealing=how.annealing, pattern=how.pattern, progress=True, **keywords
        )
    return Fitted(found[0].renamed(first.labels), found)


def _usual_starts(models: Sequence[Model]) -> int:
    """A stock among many is fitted once, unless the user asks for more."""
    first, *others = models
    if others or len(first) > 1 or not first.is_minimised:
        return 1
    return first.free_starts() if isinstance(first, Gadget) else USUAL_STARTS


def _evaluated(model: Model, keywords: dict[str, Any]) -> Fit:
    """At the given parameters. The result keeps its model's free parameters, so that it can be fitted later."""
    if not model.is_minimised:
        raise InputError(f"--no-optimise is not supported by the model {model.family}; remove it")
    held = model.replace({"theta.fixed": torch.ones_like(model.theta.fixed)})
    result = quick_fit(held, **keywords)
    (batch,) = result.internal.batches
    batch.model.theta.fixed = model.theta.fixed.to(batch.model.theta.fixed)
    batch.estimates.status.masked_fill_(batch.estimates.converged, Status.NOT_OPTIMISED)
    return result
