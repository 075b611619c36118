"""Fit every member of one model or of several."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchstock.checks import check_number
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.backends import using_backend
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.optimise.estimation import Observer, estimate, pieces, with_uncertainty
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError, warn
from torchstock.files import PathLike
from torchstock.fitting.batch import SKEWED, Batch
from torchstock.fitting.devices import chunk_size, keep_freed_memory, resolve_device, working_size
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model, join_models
from torchstock.fitting.progress import Watcher
from torchstock.fitting.result import Fit
from torchstock.fitting.starts import MAX_EVALUATIONS_OF_OTHERS, MAX_STARTS, ONE_START, Starts, best_of, scattered


def fit(
    model: Model | Sequence[Model],
    *,
    device: str | torch.device = "auto",
    logdir: PathLike | None = None,
    standard_errors: bool = True,
    tolerance: float = 1e-3,
    max_evaluations: int = 3000,
    memory_gb: float = 1.0,
    progress: bool = False,
    backend: str = "auto",
    starts: int = 1,
    seed: int = 1,
) -> Fit:
    """Estimate each member's parameters by maximum marginal likelihood. The model itself is left as it is.

    Args:
        model: a model, or a list of any models; those of the same structure share a batch.
        device: "auto", "cpu", "cuda" or "cuda:N". "auto" takes a GPU for 256 members or more, if one works.
        logdir: a folder in which to start a TensorBoard run.
        standard_errors: also compute them, and check that the parameters are identified. This costs one to
            three more evaluations per parameter, a few times a refit itself.
        tolerance: a member has converged when no entry of its gradient is larger.
        max_evaluations: of the objective, per member.
        memory_gb: about how much working memory to use. A larger batch is split, with the same results.
        progress: show a progress bar, if the output is a terminal or notebook.
        backend: what integrates out the latent states, and grows Gadget's fish. "fused" is machine code, on a CPU.
            "torch" is torch's own operators, which are slower there. "auto" takes the first where it can. The results
            agree.
        starts, seed: fit each member from so many starting values at once: its own, and others scattered about it.
            The best sound optimum is kept, and `Fit.optima` lists them all.
    """
    models = [model] if isinstance(model, Model) else list(model) if isinstance(model, Sequence) else []
    if not models or not all(isinstance(each, Model) for each in models):
        raise InputError("fit takes a model or a list of models, as in fit(SAM(read_stock(folder)))")
    settings = Settings(standard_errors, tolerance, max_evaluations, memory_gb, backend)
    check_number("starts", starts, 1, MAX_STARTS, whole=True)
    check_number("seed", seed, 0, whole=True)
    if starts > 1 and not all(each.is_minimised for each in models):
        raise InputError("several starts are for a model that has an objective to minimise; use one")
    members = sum(map(len, models)) * starts
    place = resolve_device(device, members)
    with Watcher("fit", members, logdir, progress, models[0]) as watcher:
        result = fit_models(_distinctly_labelled(models), settings, place, watcher.observe, Starts(starts, seed))
    if logdir is not None:
        watcher.finish(result, result.summary(), result.parameters, described(models[0], settings))
    (failed,) = (~result.converged).nonzero()
    if len(failed):
        row = result[int(failed[0])].summary().iloc[0]
        first = f"{row['member']}: {row['message']}"
        warn(f"{len(failed)} of {len(result)} member(s) did not converge; see summary(). Member {first}")
    is_skewed = np.concatenate([to_numpy(batch.estimates.is_skewed) for batch in result.internal.batches])
    (doubtful,) = (is_skewed & result.converged).nonzero()
    if len(doubtful):
        warn(f"{len(doubtful)} of {len(result)} member(s) are in doubt. Member {result.members[doubtful[0]]}: {SKEWED}")
    return result


def quick_fit(model: Model, **options: Any) -> Fit:
    """Without standard errors, and without the warning about failed members, which the caller reports."""
    options["standard_errors"] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ member")
        return fit(model, **options)


def on_device(result: Fit, device: torch.device) -> Fit:
    """The same fit, whose later computations run on `device`."""
    if not isinstance(result, Fit):
        raise InputError("this takes a fit, as from torchstock.fit(model)")
    places = {batch.model.states.device for batch in result.internal.batches}
    if all(place.type == device.type and device.index in (None, place.index) for place in places):
        return result
    return Fit(
        [batch.to(device) for batch in result.internal.batches], result.internal.settings, result.internal.optima
    )


def described(model: Model, settings: Settings) -> dict[str, Any]:
    """The hparams by which TensorBoard compares runs."""
    config = {
        key: value if isinstance(value, dict) else str(value)
        for key, value in model.structure().get("config", {}).items()
    }
    return {"model": model.family, "first_member": str(model.labels[0]), **asdict(settings), **config}


def _distinctly_labelled(models: list[Model]) -> list[Model]:
    """Where two models use the same label, every label gets its model's position in front."""
    labels = [label for model in models for label in set(model.labels)]
    if len(set(labels)) == len(labels):
        return models
    return [x.select(range(len(x)), [f"{place}:{label}" for label in x.labels]) for place, x in enumerate(models)]


def fit_models(
    models: Sequence[Model],
    settings: Settings,
    device: torch.device,
    observe: Observer | None = None,
    starts: Starts = ONE_START,
) -> Fit:
    """Fit models in buckets of equal structure, and give the members back in the models' order."""
    buckets = _buckets(models)
    fits: dict[int, Fit] = {}
    for bucket in buckets:
        joined = join_models([models[place] for place in bucket]).replace({}).to(device)
        with using_backend(settings.backend):
            whole = _fit_bucket(joined, settings, observe, starts)
        if len(buckets) == 1:
            return whole
        first = 0
        for place in bucket:
            fits[place] = whole[first : first + len(models[place])]
            first += len(models[place])
    return Fit.join([fits[place] for place in range(len(models))])


def _buckets(models: Sequence[Model]) -> list[list[int]]:
    buckets: list[list[int]] = []
    for place, model in enumerate(models):
        bucket = next((each for each in buckets if models[each[0]].same_structure(model)), None)
        if bucket is None:
            buckets.append([place])
        else:
            bucket.append(place)
    return buckets


class _Work(NamedTuple):
    """What all steps of a bucket's fit share: the analysis of its terms, and the members to evaluate at once."""

    laplace: Laplace
    size: int


def _fit_bucket(model: Model, settings: Settings, observe: Observer | None, starts: Starts) -> Fit:
    keep_freed_memory()
    laplace = Laplace()
    work = _Work(laplace, working_size(model, settings.memory_gb, laplace))
    judged = partial(_judged, settings=settings, work=work)
    if starts.number == 1:
        return Fit([judged(_optimised(model, settings, work, observe))], settings)
    found = _from_each_start(model, starts, settings, work, observe)
    best, optima = best_of(found, starts.number, judged)
    return Fit([best], settings, optima)


def _from_each_start(model: Model, starts: Starts, settings: Settings, work: _Work, observe: Observer | None) -> Batch:
    """One hopeless start must not hold up the fit, so only a member's own start gets all the evaluations."""
    batch = scattered(model, starts)
    brief = replace(settings, max_evaluations=min(settings.max_evaluations, MAX_EVALUATIONS_OF_OTHERS))
    found = _optimised(batch, brief, work, observe)
    (unfinished,) = (found.estimates.status[:: starts.number] == Status.EVALUATION_LIMIT).nonzero().unbind(1)
    if brief == settings or not len(unfinished):
        return found
    own_rows = unfinished * starts.number
    finished = _optimised(batch.take(own_rows), settings, work, observe).estimates.by_key()
    tensors = {key: tensor.index_copy(0, own_rows, finished[key]) for key, tensor in found.estimates.by_key().items()}
    return _at_estimates(batch, Estimates.from_keys(tensors))


def _at_estimates(model: Model, estimates: Estimates) -> Batch:
    assert estimates.states is not None
    return Batch(model.replace({"theta.values": estimates.values, "states": estimates.states}), estimates)


def _optimised(model: Model, settings: Settings, work: _Work, observe: Observer | None) -> Batch:
    chunks = pieces(model, chunk_size(model, settings.memory_gb))
    parts = [estimate(model.take(each), settings.stopping(), work.size, observe, work.laplace) for each in chunks]
    return _at_estimates(model, Estimates.joined(parts))


def _judged(batch: Batch, settings: Settings, work: _Work) -> Batch:
    """With the standard errors that are wanted, and the verdict of the family's own checks."""
    model = batch.model
    estimates = batch.estimates
    if settings.standard_errors:
        estimates = with_uncertainty(model, estimates, work.size, work.laplace)
        assert estimates.hessian is not None
        model = model.replace({"hessian": estimates.hessian})
    for diagnostic in model.diagnostics(estimates):
        if diagnostic.fatal:
            estimates.status.masked_fill_(diagnostic.applies & estimates.converged, Status.UNRELIABLE)
    return Batch(model, estimates)
