"""The numbers that a log follows: a fit's estimates and parts as it goes, and a study's scores as they add up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density, as_terms
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.batched import to_numpy
from torchstock.engine.capabilities import HasComponents
from torchstock.engine.laplace.curvature import quantities_at, settled
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.fitting.batch import Z95, natural, reported_name, rows
from torchstock.fitting.model import Model
from torchstock.fitting.paths import populations

_MOST_QUANTITIES = 4
_POINTS = 50  # on a study's running curves


class FitTracker:
    """Evaluates a single model at the points that its search passes."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._laplace = Laplace()

    @torch.no_grad()
    def at(self, point: Tensor) -> dict[str, float]:
        """The last value of each main series, and the objective's parts. `point` is [1, element], of the search."""
        model = self._model.replace({}).to(point.device)
        values = model.theta.tied(model.theta.from_search(point))
        marginal = self._laplace(model.densities(values), model.states)
        if not bool(marginal.value.isfinite().all()):
            return {}
        self._model = model.replace({"states": marginal.states})  # from which the next mode is found quickly
        states = settled(model, values, marginal.states)

        metrics = {}
        for name, tensor in list(quantities_at(model, values, states).items())[:_MOST_QUANTITIES]:
            finite = to_numpy(tensor[tensor.isfinite()])
            if len(finite):
                metrics[f"estimates/{reported_name(name)}"] = float(natural(name, finite[-1]))
        # A filter's objective is no sum of densities at its states. A model by age has N and F as states regardless.
        is_filtered = bool(states.numel()) and not marginal.has_latent and not populations(model)
        if not isinstance(model, HasComponents) and not is_filtered:
            parts = _parts(model, model.theta.unpack(values), states)
            if parts:
                parts["priors, determinant and the rest"] = marginal.value.item() - sum(parts.values())
            metrics |= {f"components/{name}": value for name, value in parts.items()}
        return metrics


def _parts(model: Model, theta: dict[str, Tensor], states: Tensor) -> dict[str, float]:
    """The negative log densities of the process and of each fleet's observations, at these states."""

    def total(densities: Sequence[Density]) -> float:
        return sum(evaluate(term, states).sum().item() for term in as_terms(densities))

    try:
        fleets = model.observation_table()["fleet"].to_numpy()
        observations = model.observations(theta)
    except InputError:  # it has only `terms`
        return {}
    process = model.process(theta)
    parts = {"process": total(process)} if process else {}
    for each in observations:
        name = " + ".join(dict.fromkeys(fleets[to_numpy(each.cells).ravel()]))
        if name:
            parts[name] = parts.get(name, 0.0) + total([each.density(model.observed)])
    return parts


class RunningScores:
    """Of one scenario's refits so far: how many converged and, if they have truths, their bias and coverage."""

    def __init__(self, total: int) -> None:
        self.count = 0
        self._every = max(total // _POINTS, 1)
        self._total = total
        self._sums: dict[str, float] = {}
        self._counts: dict[str, int] = {}

    def added(self, arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[int, dict[str, float]]]:
        """With the next chunk's results: some numbers of refits within it, each with the means up to there."""
        scores = _scores(Estimates.from_keys({key: torch.from_numpy(array) for key, array in arrays.items()}))
        size = len(scores["convergence/share"])
        sums = {name: self._sums.get(name, 0.0) + np.nancumsum(own) for name, own in scores.items()}
        counts = {name: self._counts.get(name, 0) + np.isfinite(own).cumsum() for name, own in scores.items()}
        first = self.count
        self.count += size
        self._sums |= {name: own[-1] for name, own in sums.items()}
        self._counts |= {name: own[-1] for name, own in counts.items()}
        for place in range(size):
            done = first + place + 1
            if done % self._every == 0 or done == self._total:
                yield done, {name: sums[name][place] / counts[name][place] for name in sums if counts[name][place]}


def _scores(estimates: Estimates) -> dict[str, np.ndarray]:
    """By tag, [member]. A series is scored in its last year, and a refit that failed is NaN."""
    converged = to_numpy(estimates.converged)
    scores = {"convergence/share": converged.astype(float)}
    for name in list(estimates.truth)[:_MOST_QUANTITIES]:
        truth = rows(estimates.truth[name])
        value = rows(estimates.derived[name])
        known = np.flatnonzero(np.isfinite(truth + value).any(0))
        if not len(known):
            continue
        true = truth[:, known[-1]]
        found = np.where(converged, value[:, known[-1]], np.nan)
        with np.errstate(all="ignore"):
            relative = (natural(name, found) - natural(name, true)) / np.abs(natural(name, true))
        scores[f"bias/{reported_name(name)}"] = np.where(np.isfinite(relative), relative, np.nan)
        if name in estimates.derived_sd:
            sd = rows(estimates.derived_sd[name])[:, known[-1]]
            is_covered = np.abs(found - true) <= Z95 * sd
            scores[f"coverage/{reported_name(name)}"] = np.where(np.isnan(found + sd), np.nan, is_covered)
    return scores
