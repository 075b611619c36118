"""How many harmonics a feeding pattern has, by likelihood-ratio tests."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchstock.checks import check_number
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95
from torchstock.fitting.fit import fit, quick_fit
from torchstock.fitting.result import Fit
from torchstock.stomachs.contents import DAY
from torchstock.stomachs.model import Feeding
from torchstock.studies.study import Study

_RIVAL = 2.0  # in the objective


def candidates(model: Feeding, starts: int, seed: int) -> tuple[Feeding, np.ndarray]:
    """For each member: the constant, and `starts` of each number of harmonics. Also those numbers.

    The root of λ may change its sign, which gives several optima. The first start is the constant, and the others
    point anywhere, with the same ration.
    """
    most = model.settings["harmonics"]
    orders = np.array([0, *np.repeat(np.arange(1, most + 1), starts)])
    used = np.arange(1, 2 * most + 2) // 2 <= orders[:, None]
    shares = rng.draws(seed, range(len(orders)), lambda x: x.standard_normal(2 * most + 1), model.states)
    shares[[0, *range(1, len(orders), starts)]] = shares.new_tensor([1] + [0] * 2 * most)
    shares = torch.nn.functional.normalize(shares * shares.new_tensor(used)) * shares.new_tensor(
        [2] + [2**0.5] * 2 * most
    )
    batch = model.select(np.repeat(np.arange(len(model)), len(orders)))
    values, size = batch.theta.values.detach(), (batch.derived(batch.theta.unpack())["ration"].detach() / DAY) ** 0.5  # type: ignore[union-attr]
    batch = batch.replace(
        {"theta.values": torch.cat([shares.repeat(len(model), 1) * size[:, None], values[:, -2:]], 1)}
    )
    for number in range(1, most + 1):
        for name in "ab":
            batch.theta.fix(f"{name}{number}", where=np.tile(orders < number, len(model)))
    return batch, orders


def best_of(found: Fit, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[sample, harmonics]: the lowest objective, which is NaN if no start converged, and its member."""
    nll = np.where(found.converged, found.nll, np.inf).reshape(-1, len(orders))
    own = np.where(orders == np.unique(orders)[:, None], nll[:, None], np.inf)
    members = own.argmin(2) + len(orders) * np.arange(len(nll))[:, None]
    return np.where(np.isfinite(own.min(2)), own.min(2), np.nan), members


def tested(nll: np.ndarray, significance: float) -> tuple[np.ndarray, np.ndarray]:
    """The p-values against the fullest model, and the fewest harmonics that it does not reject."""
    freedom = 2 * np.arange(nll.shape[1])[::-1]
    p = stats.chi2.sf(2 * (nll - nll[:, -1:]).clip(0), freedom)
    return p, (~(p < significance)).argmax(1)


def _warn_of_rivals(near: Fit) -> None:
    curves = near.series()["estimate"].to_numpy().reshape(len(near), -1)
    if np.abs(curves - curves[0]).mean(1).max() > 0.2 * curves.mean():
        warn(
            "another optimum fits nearly as well with a clearly different curve, because the errors hide fast waves; "
            "the band is too narrow, so read only the curve's broad shape"
        )


def feeding_pattern(
    model: Feeding, *, starts: int = 6, seed: int = 1, significance: float = 0.05, **options: Any
) -> Study:
    """Fit every number of harmonics up to the model's, as one batch, and keep the fewest that the fullest allows.

    The study's `base` is that fit. Its tables are `tests`, `ration`, `intensity` and the prey's `ingestion` times.

    Args:
        starts: for each number of harmonics.
        options: for `fit`.
    """
    if not isinstance(model, Feeding) or len(model) != 1:
        raise InputError("a feeding pattern takes a single model, as from Feeding(stomachs, evacuation)")
    rng.check_replicates(starts, seed)
    check_number("starts", starts, 1, 1000, whole=True)
    check_number("significance", significance, 1e-12, 0.5)
    batch, orders = candidates(model, starts, seed)
    found = quick_fit(batch, **options)
    nll, (members,) = best_of(found, orders)
    if np.isnan(nll).any():
        failed = int(np.isnan(nll[0]).argmax())
        raise InputError(f"no start with {failed} harmonic(s) converged; use fewer harmonics, or more starts")
    (p,), (chosen,) = tested(nll, significance)
    gain = -2 * np.diff(nll[0], prepend=np.nan)
    if (gain < -1e-3).any():
        warn("a model fits worse than a smaller one, so its starts missed the optimum; use more starts")
    tests = {"harmonics": np.unique(orders), "nll": nll[0], "lr_statistic": gain, "p_of_step": stats.chi2.sf(gain, 2)}
    tests |= {"p_against_fullest": p, "chosen": np.unique(orders) == chosen}
    tests["starts_there"] = np.bincount(orders, found.nll < nll[0, orders] + 1e-3).astype(int)
    _warn_of_rivals(found[found.converged & (orders == chosen) & (found.nll < nll[0, chosen] + _RIVAL)])
    final = fit(found[members[chosen]].model, **options)
    ration, band = final.quantities().drop(columns="member"), final.series().rename(columns={"year": "hour"})
    tables = {
        "tests": pd.DataFrame(tests),
        "ration": ration.assign(sd=(ration["high"] - ration["estimate"]) / Z95),
        "intensity": band[["hour", "estimate", "low", "high"]].clip(lower=0),
    }
    if hasattr(model, "_times"):
        tables["ingestion"] = model.ingestion_times().reset_index()
    return Study("feeding", tables, final)


def meal_hours(model: Feeding) -> np.ndarray:
    """The hour of the day of the first member's timed meals."""
    hours = to_numpy(model.caught[0, model.owners[0]] - model.observed[0]) % DAY
    return hours[np.isfinite(hours)]
