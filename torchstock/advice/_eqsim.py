"""ICES's reference points by EqSim."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchstock.advice.by_age import stock_recruit
from torchstock.advice.by_age.stock_recruit import CURVE_NAMES, Curves, Pairs, best_curves, fit_curve
from torchstock.advice.long_term.history import StockHistory, history_of
from torchstock.advice.long_term.procedure import HIGHEST_F, EqSimSteps
from torchstock.advice.long_term.reading import read_history
from torchstock.advice.long_term.simulation import POOLED_YEARS, AdviceError, Luck, Simulator
from torchstock.advice.statements import assumption_table, warn_if_never_seen
from torchstock.advice.streams import AdviceStream
from torchstock.advice.years import YearChoice, last_positions, positions, span_text
from torchstock.checks import check_choice, check_flags, check_number, check_positive
from torchstock.errors import InputError, warn
from torchstock.files import PathLike
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

MAX_YEARS = 1000
MAX_PATHS = 400_000
"""Of replicates × values of F."""
_FEWEST_F_VALUES = 25  # for the smoother
_USUAL_YEARS = 5
_USUAL_SIGMA = 0.2
_Z90 = 1.645
_NAMES_IN_MSY = {"segreg": "hockey-stick", "bevholt": "beverton-holt"}


def _history(source: Fit | PathLike | StockHistory, stock: str | None, fbar: Sequence[int] | None) -> StockHistory:
    if isinstance(source, str | os.PathLike):
        if not Path(source).exists():
            raise InputError("does not exist; check the path", source)
        history = read_history(Path(source), stock, fbar)
        if history is None:
            raise InputError("is no FLStock or long table with stock.n and harvest; fit it, and give the fit", source)
        return history
    if stock is not None or fbar is not None:
        raise InputError("a fit has its own stock and ages of Fbar; remove stock and fbar")
    return source if isinstance(source, StockHistory) else history_of(source)


def _curve_names(curves: Sequence[str]) -> list[str]:
    given = [str(name).strip().casefold() for name in ([curves] if isinstance(curves, str) else curves)]
    names = [_NAMES_IN_MSY.get(name, name) for name in given]
    for name in names or [""]:
        check_choice("a curve", name, CURVE_NAMES)
    return list(dict.fromkeys(names))


def _years(name: str, choice: YearChoice | None, history: StockHistory) -> slice:
    """By default the five before the last, as in msy."""
    if choice is None:
        return last_positions(_USUAL_YEARS, min(len(history.years) - 1, len(history.catch_years)))
    return positions(name, choice, history.years, end=len(history.catch_years))


def _some(pairs: Pairs, kept: Sequence[int]) -> Pairs:
    return Pairs([pairs.years[place] for place in kept], pairs.ssb[:, kept], pairs.recruits[:, kept])


def _resampled(pairs: Pairs, seed: int, replicates: int) -> Pairs:
    count = len(pairs.years)
    stream = [seed, AdviceStream.EQSIM_PAIRS]
    chosen = rng.draws(stream, range(replicates), lambda x: x.integers(count, size=count), pairs.ssb)
    return Pairs(pairs.years, pairs.ssb[0, chosen], pairs.recruits[0, chosen])


def _curve_table(names: Sequence[str], pairs: Pairs, drawn: Curves) -> pd.DataFrame:
    """The fits to the pairs as they are, and the share of the resamples that each curve fits best."""
    rows = []
    for name in names:
        fit = fit_curve(name, pairs)
        row = {"curve": name, "a": fit.a.item(), "b": fit.b.item(), "sd": fit.sd.item()}
        row["log_likelihood"] = stock_recruit.log_likelihood(fit, len(pairs.years)).item()
        rows.append(row | {"share": (drawn.kind == CURVE_NAMES.index(name)).double().mean().item()})
    return pd.DataFrame(rows)


def _recruitment_table(names: Sequence[str], pairs: Pairs, drawn: Curves, luck: Luck) -> pd.DataFrame:
    """Against the SSB: each curve, and the median and central 90% of the simulated recruits."""
    ssb = torch.linspace(0, 1.1 * pairs.ssb.max().item(), 100, dtype=pairs.ssb.dtype, device=pairs.ssb.device)[:, None]
    simulated = drawn(ssb) * torch.exp(drawn.sd * luck.recruits[0])
    limits = np.quantile(simulated.numpy(), [0.5, 0.05, 0.95], axis=1)
    columns = {"ssb": ssb[:, 0].numpy()} | dict(zip(("estimate", "low", "high"), limits, strict=True))
    return pd.DataFrame(columns | {name: fit_curve(name, pairs)(ssb)[:, 0].numpy() for name in names})


def _how_used(years: Sequence[int], chosen: slice, constant: bool) -> str:
    return f"{'the mean of' if constant else 'resampled from'} {span_text(years, chosen)}"


def _no_blim(pairs: Pairs) -> InputError:
    corner = fit_curve("hockey-stick", pairs).b.item()
    usual = f"the hockey stick's corner, {corner:.6g}, or the lowest SSB, {pairs.ssb.min().item():.6g}"
    return InputError(f"Blim is a judgement, so give blim; usual choices are {usual}")


@torch.no_grad()
def eqsim(
    source: Fit | PathLike | StockHistory,
    *,
    blim: float | None = None,
    bpa: float | None = None,
    btrigger: float | None = None,
    fcv: float = 0.212,
    fphi: float = 0.423,
    ssbcv: float = 0.0,
    curves: Sequence[str] = CURVE_NAMES,
    recruitment_years: YearChoice | None = None,
    without_years: Sequence[int] = (),
    autocorrelation: float | None = None,
    biology_years: YearChoice | None = None,
    selection_years: YearChoice | None = None,
    constant_biology: bool = False,
    constant_selection: bool = False,
    maximise: str = "landings",
    f_values: int = 40,
    highest_f: float | None = None,
    years: int = 200,
    replicates: int = 1000,
    seed: int = 1,
    stock: str | None = None,
    fbar: Sequence[int] | None = None,
) -> Study:
    """ICES's procedure. The tables are `points`, `by_f`, `curves`, `pairs`, `recruitment` and `assumptions`.

    It runs on the CPU. Years are a count of the last ones, or a range such as "2008-2012".

    Args:
        source: a fit by age, or the path of an FLStock or a long table with stock.n and harvest.
        bpa: by default Blim exp(1.645 σ), where σ is a fit's standard error of its last log SSB, or else 0.2.
        btrigger: by default by ICES's rule, which mostly gives Bpa.
        fcv, fphi, ssbcv: the advice error: the sd of log F's innovations, their autocorrelation, and the log SSB's sd.
        curves: each replicate takes that which fits its resample of the pairs best.
        recruitment_years: whose recruits are paired with their parents; by default all.
        without_years: years of SSB whose pairs are not fitted, as msy's remove.years.
        autocorrelation: of the recruits; by default that of the residuals.
        biology_years, selection_years: are resampled, or with `constant_...` averaged. By default the five before
            the last.
        maximise: "landings" or "catch".
        f_values, highest_f: the even grid of F. By default it ends a little beyond what is read off it.
        stock, fbar: of a file: which of several FLStocks, and the first and last age of Fbar.
    """
    rng.check_replicates(replicates, seed)
    check_positive(blim=blim, bpa=bpa, btrigger=btrigger, highest_f=highest_f)
    check_flags(constant_biology=constant_biology, constant_selection=constant_selection)
    check_number("fcv", fcv, 0, 2)
    check_number("fphi", fphi, -0.99, 0.99)
    check_number("ssbcv", ssbcv, 0, 2)
    check_number("autocorrelation", autocorrelation or 0, -0.99, 0.99)
    check_number("highest_f", highest_f or 0, 0, HIGHEST_F)
    check_number("f_values", f_values, _FEWEST_F_VALUES, 1000, whole=True)
    check_choice("maximise", maximise, ("landings", "catch"))
    if replicates * f_values > MAX_PATHS:
        raise InputError(f"replicates times f_values is over the limit of {MAX_PATHS:,}; ask for fewer")
    names = _curve_names(curves)
    history = _history(source, stock, fbar)
    lag = history.ages[0]
    check_number("years", years, POOLED_YEARS + lag + 1, MAX_YEARS, whole=True)

    series = history.pairs()
    if recruitment_years is not None and series.years:
        # A range may begin with the data, in years whose recruits have no known parents.
        chosen = history.years[positions("recruitment_years", recruitment_years, history.years)]
        series = _some(series, [place for place, year in enumerate(series.years) if year in chosen])
    if unknown := [year for year in without_years if year not in [each - lag for each in series.years]]:
        raise InputError(f"without_years has {unknown[0]}, which is the year of no pair's SSB; remove it")
    pairs = _some(series, [place for place, year in enumerate(series.years) if year - lag not in without_years])
    pairs.check()
    if blim is None:
        raise _no_blim(pairs)
    sigma = history.ssb_sd or _USUAL_SIGMA
    own_bpa = bpa or blim * math.exp(_Z90 * sigma)
    if min(own_bpa, btrigger or own_bpa) < blim:
        raise InputError(f"Bpa and Btrigger must be at least Blim, which is {blim:g}; correct one")

    biology = _years("biology_years", biology_years, history)
    selection = _years("selection_years", selection_years, history)
    luck = Luck.drawn(seed, range(replicates), years, pairs.ssb)
    resampled = _resampled(pairs, seed, replicates)
    drawn = best_curves(names, resampled)

    def simulator(own: Curves) -> Simulator:
        rho = stock_recruit.autocorrelation(own.residuals(series))
        return Simulator(
            biology=history.biology(biology, constant_biology),
            selection=history.selection(selection, constant_selection),
            curves=own,
            rho=rho if autocorrelation is None else torch.full_like(rho, autocorrelation),
            lag=lag,
            mean_recruits=pairs.recruits.mean().item(),
            luck=luck,
        )

    at_blim = simulator(fit_curve("hockey-stick", resampled, b=blim))
    steps = EqSimSteps(
        simulator(drawn), at_blim, AdviceError(fcv, fphi, ssbcv), blim, own_bpa, maximise, f_values, highest_f
    )
    points = steps.points(btrigger, history.fbar().loc[history.catch_years])

    curve_table = _curve_table(names, pairs, drawn)
    shares = ", ".join(f"{row.curve} {row.share:.0%}" for row in curve_table.itertuples())
    productivity = f"{shares}, fitted to {span_text(pairs.years, slice(None))}"
    stated = {
        "recruitment": productivity,
        "autocorrelation": f"{steps.simulator.rho.median():.2f} of the recruits, as the replicates' median",
        "biology": _how_used(history.years, biology, constant_biology),
        "selection": _how_used(history.years, selection, constant_selection),
        "fbar": f"of the ages {span_text(history.fbar_ages, slice(None))}",
        "advice error": f"Fcv {fcv:g}, Fphi {fphi:g}, SSBcv {ssbcv:g}",
        "yield": maximise,
    }
    if without_years:
        stated["left out"] = f"the SSB of {', '.join(map(str, without_years))}"
    if bpa is None:
        stated["bpa"] = f"Blim exp(1.645 x {sigma:.3g})"
    if history.notes:
        stated["input"] = " ".join(history.notes)
    if absent := [name for name in ("fmsy", "fmsy_upper", "fp05", "flim") if math.isnan(points[name])]:
        warn(f"no F of the grid gives {', '.join(absent)}; see the table by_f, and try another highest_f")
    warn_if_never_seen(points["bmsy"], history.ssb().max(), "ssb", productivity)

    by_f = pd.concat({name: run.table for name, run in steps.runs.items()}, names=["run", None])
    tables = {
        "points": pd.DataFrame({"point": list(points), "value": list(points.values())}),
        "by_f": by_f.reset_index("run").reset_index(drop=True),
        "curves": curve_table,
        "pairs": pd.DataFrame(
            {"year": pairs.years, "ssb": pairs.ssb[0].numpy(), "recruits": pairs.recruits[0].numpy()}
        ),
        "recruitment": _recruitment_table(names, pairs, drawn, luck),
        "assumptions": assumption_table(stated | steps.stated),
    }
    return Study("eqsim", tables, source if isinstance(source, Fit) else None)
