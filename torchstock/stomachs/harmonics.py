"""How many harmonics a feeding pattern has, by likelihood-ratio tests."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.checks import check_number
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95
from torchstock.fitting.description import notes_on_limits
from torchstock.fitting.fit import fit, quick_fit
from torchstock.fitting.result import Fit
from torchstock.stomachs.contents import DAY
from torchstock.stomachs.model import Feeding
from torchstock.studies.study import Study

_RIVAL = 2.0  # in the objective
_SAME = 1e-3  # likewise
_BEYOND_DOUBT = 500  # a χ² p-value that is this many times under the significance needs no bootstrap
_AT_ONCE = 33  # simulated samples
MAX_REPLICATES = 9999


def candidates(model: Feeding, starts: int, seed: int, only: Sequence[int] | None = None) -> tuple[Feeding, np.ndarray]:
    """For each member: the constant, and `starts` of each number of harmonics, or of `only` some. Also those numbers.

    The root of λ may change its sign, which gives several optima. The first start is the constant, and the others
    point anywhere, with the same ration.
    """
    most = model.settings["harmonics"]
    size = 2 * most + 1  # a0, then a and b of each harmonic
    orders = np.array([0, *np.repeat(np.arange(1, most + 1), starts)])
    directions = rng.draws(seed, range(len(orders)), lambda stream: stream.standard_normal(size), model.states)
    firsts = [0, *range(1, len(orders), starts)]
    directions[firsts] = 0.0
    directions[firsts, 0] = 1.0
    is_used = np.arange(1, size + 1) // 2 <= orders[:, None]
    directions = torch.nn.functional.normalize(directions * directions.new_tensor(is_used))
    # The mean of λ is a0² / 4 + Σ (a² + b²) / 2, which these scales make 1.
    coefficients = directions * directions.new_tensor([2] + [2**0.5] * (size - 1))
    if only is not None:
        wanted = np.flatnonzero(np.isin(orders, only))
        orders = orders[wanted]
        coefficients = coefficients[wanted.tolist()]

    batch = model.select(np.repeat(np.arange(len(model)), len(orders)))
    ration = cast(Tensor, batch.derived(batch.theta.unpack())["ration"]).detach()
    waves = coefficients.repeat(len(model), 1) * (ration[:, None] / DAY) ** 0.5
    horizon = batch.theta.values.detach()[:, size:]
    batch = batch.replace({"theta.values": torch.cat([waves, horizon], 1)})
    for number in range(1, most + 1):
        is_left_out = np.tile(orders < number, len(model))
        batch.theta.fix(f"a{number}", where=is_left_out).fix(f"b{number}", where=is_left_out)
    return batch, orders


def best_of(found: Fit, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[sample, harmonics]: the lowest objective, which is NaN if no start converged, and its member."""
    nll = np.where(found.converged, found.nll, np.inf).reshape(-1, len(orders))
    is_of_order = orders == np.unique(orders)[:, None]
    by_order = np.where(is_of_order, nll[:, None], np.inf)  # [sample, harmonics, start]
    lowest = by_order.min(2)
    members = by_order.argmin(2) + len(orders) * np.arange(len(nll))[:, None]
    return np.where(np.isfinite(lowest), lowest, np.nan), members


def statistics(nll: np.ndarray) -> np.ndarray:
    """[sample, harmonics], of the likelihood ratio against the fullest model."""
    return 2 * (nll - nll[:, -1:]).clip(0)


def chi_square_p(nll: np.ndarray) -> np.ndarray:
    """[sample, harmonics], NaN for the fullest model."""
    freedom = 2 * np.arange(nll.shape[1])[::-1]
    return scipy.stats.chi2.sf(statistics(nll), freedom)


def simulated_statistics(
    null: Feeding, order: int, replicates: range, starts: int, seed: int, **options: Any
) -> np.ndarray:
    """[replicate]: that of `order` harmonics against the fullest, in samples that are drawn from the fitted `null`."""
    samples = null.drawn_from(rng.streams([seed, rng.Stream.NULL_MODEL], replicates))
    batch, orders = candidates(samples, starts, seed, only=(order, null.settings["harmonics"]))
    nll, _ = best_of(quick_fit(batch, **options), orders)
    return statistics(nll)[:, 0]


def _bootstrap_p(statistic: float, simulate: Callable[[range], np.ndarray], replicates: int) -> float:
    """The share of the samples, the real one among them, whose statistic is at least the real one's."""
    chunks = [range(first, min(first + _AT_ONCE, replicates)) for first in range(0, replicates, _AT_ONCE)]
    simulated = np.concatenate([simulate(chunk) for chunk in chunks])
    fitted = simulated[np.isfinite(simulated)]
    if len(fitted) < replicates:
        warn(f"{replicates - len(fitted)} of {replicates} simulated samples could not be fitted, and are left out")
    return (1 + np.sum(fitted >= statistic)) / (1 + len(fitted))


def _replicates_for(p: float, significance: float, asked: int | None) -> int:
    """χ² rejects too often. So by default only a rejection that is not beyond doubt is put to the bootstrap."""
    if asked is not None:
        return asked
    if not significance / _BEYOND_DOUBT < p < significance:
        return 0
    replicates = max(math.ceil(5 / significance) - 1, 99)
    if replicates > MAX_REPLICATES:
        warn("the significance is too small for a bootstrap, so the test takes χ², which rejects too often")
        return 0
    return replicates


def _warn_of_rivals(near: Fit) -> None:
    curves = near.series()["estimate"].to_numpy().reshape(len(near), -1)
    if np.abs(curves - curves[0]).mean(1).max() > 0.2 * curves.mean():
        warn(
            "another optimum fits nearly as well with a clearly different curve, because the errors hide fast waves; "
            "the band is too narrow, so read only the curve's broad shape"
        )


def feeding_pattern(
    model: Feeding,
    *,
    starts: int = 6,
    seed: int = 1,
    significance: float = 0.05,
    replicates: int | None = None,
    **options: Any,
) -> Study:
    """Fit every number of harmonics up to the model's, as one batch, and keep the fewest that the fullest allows.

    The study's `base` is that fit. Its tables are `tests`, `ration`, `intensity` and the prey's `ingestion` times.

    Args:
        starts: for each number of harmonics.
        replicates: samples that are simulated from a smaller model for its `p_bootstrap`, which then decides. By
            default about 99, and only where χ² rejects without being beyond doubt. With 0, χ² alone decides.
        options: for `fit`.
    """
    if not isinstance(model, Feeding) or len(model) != 1:
        raise InputError("a feeding pattern takes a single model, as from Feeding(stomachs, evacuation)")
    rng.check_replicates(starts, seed)
    check_number("starts", starts, 1, 1000, whole=True)
    check_number("significance", significance, 1e-12, 0.5)
    if replicates is not None:
        check_number("replicates", replicates, 0, MAX_REPLICATES, whole=True)
        if 0 < replicates < 1 / significance - 1:
            raise InputError(
                f"{replicates} replicates can reject nothing; give {math.ceil(1 / significance) - 1} or more"
            )
    batch, orders = candidates(model, starts, seed)
    found = quick_fit(batch, **options)
    by_sample, (members,) = best_of(found, orders)
    (nll,) = by_sample
    if np.isnan(nll).any():
        failed = int(np.isnan(nll).argmax())
        raise InputError(f"no start with {failed} harmonic(s) converged; use fewer harmonics, or more starts")
    gain = -2 * np.diff(nll, prepend=np.nan)
    if (gain < -_SAME).any():
        warn("a model fits worse than a smaller one, so its starts missed the optimum; use more starts")

    (p,) = chi_square_p(by_sample)
    p_bootstrap = np.full(len(nll), np.nan)
    chosen = len(nll) - 1
    for order, statistic in enumerate(statistics(by_sample)[0, :-1]):
        count = _replicates_for(p[order], significance, replicates)
        if count:
            null = cast(Feeding, found[members[order]].model)
            unlogged: dict[str, Any] = options | {"logdir": None}
            simulate = partial(simulated_statistics, null, order, starts=starts, seed=seed, **unlogged)
            p_bootstrap[order] = _bootstrap_p(statistic, simulate, count)
        is_rejected = p_bootstrap[order] <= significance if count else p[order] < significance
        if not is_rejected:
            chosen = order
            break
    tests = {
        "harmonics": np.unique(orders),
        "nll": nll,
        "lr_statistic": gain,
        "p_of_step": scipy.stats.chi2.sf(gain, 2),
        "p_against_fullest": p,
        "p_bootstrap": p_bootstrap,
        "chosen": np.unique(orders) == chosen,
        "starts_there": np.bincount(orders, found.nll < nll[orders] + _SAME).astype(int),
    }
    _warn_of_rivals(found[found.converged & (orders == chosen) & (found.nll < nll[chosen] + _RIVAL)])

    final = fit(found[members[chosen]].model, **options)
    ration = final.quantities().drop(columns="member")
    band = final.series().rename(columns={"year": "hour"})
    tables = {
        "tests": pd.DataFrame(tests),
        "ration": ration.assign(sd=(ration["high"] - ration["estimate"]) / Z95),
        "intensity": band[["hour", "estimate", "low", "high"]].clip(lower=0),
    }
    if hasattr(model, "_times"):
        tables["ingestion"] = model.ingestion_times().reset_index()
    return Study("feeding", tables, final, notes=notes_on_limits(final))


def meal_hours(model: Feeding) -> np.ndarray:
    """The hour of the day of the first member's timed meals."""
    hours = to_numpy(model.caught[0, model.owners[0]] - model.observed[0]) % DAY
    return hours[np.isfinite(hours)]
