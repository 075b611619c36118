"""How often each 95% interval of a fit holds the truth, by nested simulation.

python experiments/interval_coverage.py CASE|FOLDER [DATA_SETS] [REPLICATES] [STATES|residual] [FILE.csv]

The truth is a fit of one of `coverage_cases.CASES`, or of SAM's FOLDER. Each data set is drawn from it with new states,
fitted from the true values, and then bootstrapped with REPLICATES refits. With 0 there is no bootstrap, and the
profiles and the ellipse are scored instead. The bootstraps of many data sets share a batch. Their limits come from the
function that `bootstrap` calls. With under 19 replicates, which is for slow models, each data set takes the refits of
all the others too; that misses how the errors' law changes with the estimates.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch
from coverage_cases import LEVEL, SEED, report, true_model
from scipy import stats

import torchstock as ts
from torchstock.engine.laplace.curvature import curvature_of
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import covariance_of
from torchstock.engine.optimise.estimates import Role
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95, rows, rows_like
from torchstock.fitting.capabilities import headline
from torchstock.fitting.devices import working_size
from torchstock.fitting.model import join_models
from torchstock.fitting.result import locate
from torchstock.studies._bootstrap import _resampled, limits_of
from torchstock.studies.truth import truth_of

AT_ONCE = 1000  # refits
METHODS = {"recommended": "", "delta": "delta_", "percentile": "percentile_", "bias-corrected": "bc_"}
FEWEST = 19  # refits, for studentised 95% limits
MOST_EVALUATIONS = {"kalman-schaefer": 200}  # a few fits that never end would take most of the time
MOST_PROFILES = 7
DEAR = ("cohort-sde", "mixed", "kalman-schaefer")  # each profile takes as long as all the fits


def variances(model):
    free = np.array(model.theta.names)[model.theta.free()[0].numpy()]
    return [name for name in free if "sd" in name.lower() or name in ("logQ", "logR")]


class Scored:
    """The last value of each of a fit's main quantities, then its log sds."""

    def __init__(self, base, derived):
        _, values = truths(base)
        self.last = {name: np.flatnonzero(np.isfinite(rows(values[name])[0]))[-1] for name in derived or values}
        self.sds = variances(base)
        self.places = [base.theta.names.index(name) for name in self.sds]
        self.names = [*self.last, *self.sds]

    def columns(self, values, derived):
        """[member, quantity]"""
        last = [rows(derived[name])[:, place] for name, place in self.last.items()]
        return np.column_stack([*last, rows(values)[:, self.places]])

    def fitted(self, simulated):
        """The fit, and its estimates (NaN if it failed), standard errors and truths [member, quantity]."""
        true_values, true_derived = truths(simulated)
        fit = ts.fit(simulated, max_evaluations=MOST_EVALUATIONS.get(simulated.family, 3000))
        found = fit.internal.batches[0].estimates
        values = np.where(fit.converged[:, None], self.columns(found.values, found.derived), np.nan)
        sds = np.full_like(values, np.nan)
        if simulated.has_likelihood:
            sds = self.columns(found.errors, found.derived_sd)
        return fit, values, sds, self.columns(true_values, true_derived)


def truths(simulated):
    truth = truth_of(simulated, simulated)
    return truth.pop("true_values"), {key.removeprefix("truth."): tensor for key, tensor in truth.items()}


def series_hold(simulated, fit, names):
    """By series, [member]: the share of its years in which the fit's own limits hold the truth."""
    (batch,) = fit.internal.batches
    _, true = truths(simulated)
    shares = {}
    for name in set(names) & set(batch.derived_names(True)):
        errors = rows(batch.estimates.derived[name] - true[name])[fit.converged]
        sds = rows_like(batch.estimates.derived_sd.get(name), rows(true[name]))[fit.converged]
        shares[name] = np.nanmean(np.where(np.isnan(errors), np.nan, np.abs(errors) <= Z95 * sds + 1e-9), 1)
    return shares


def profile_holds(simulated, fit, names):
    """[member]. A profile's limits, or region, hold the truth if the deviance there is under χ²'s quantile."""
    model = simulated.replace({})
    for name in names:
        model.theta.fix(name)
    held = ts.fit(model, standard_errors=False)
    deviance = np.where(held.converged & fit.converged, 2 * (held.nll - fit.nll), np.nan)
    return np.where(np.isnan(deviance), np.nan, deviance < stats.chi2.ppf(LEVEL, len(names)))


def ellipse_holds(simulated, fit, pair=None):
    """[converged member], by default for the usual two quantities. A fit without an ellipse is a miss."""
    good = np.flatnonzero(fit.converged)
    (batch,) = fit[good].internal.batches
    model = batch.model
    true_values, true = truths(simulated.select(good))
    errors = {name: own - true[name] for name, own in batch.estimates.derived.items()}
    errors[None] = batch.estimates.values - true_values
    pair = pair or headline(model, fit[0].series()["year"].max())
    first = ts.studies.ellipse(fit[int(good[0])], *pair).table.iloc[0]
    places = [locate(batch, name) for name in pair]
    error = np.column_stack([rows(errors[name])[:, place] for name, place in places])

    # `ellipse` takes one fit at a time. These are its steps, for all at once.
    estimated = (batch.estimates.roles == Role.ESTIMATED) | (batch.estimates.roles == Role.AT_LIMIT)
    curvature = curvature_of(Laplace(), model, estimated, working_size(model, 1.0))
    covariance = covariance_of(Laplace(), model, curvature, places).numpy()
    np.testing.assert_allclose(np.sqrt(covariance[0].diagonal()), [first["x_sd"], first["y_sd"]], rtol=0.01)
    correlations = covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])
    print(f"The ellipses' median correlation is {np.nanmedian(correlations):.6f}")
    exists = np.linalg.det(np.nan_to_num(covariance)) > 0
    precision = np.linalg.inv(np.where(exists[:, None, None], covariance, np.eye(2)))
    return exists & (np.einsum("mi,mij,mj->m", error, precision, error) < stats.chi2.ppf(LEVEL, 2))


def without_bootstrap(simulated, fit, with_profiles):
    try:
        report("Ellipse", {"ellipse": ellipse_holds(simulated, fit).astype(float)})
    except ts.InputError as error:
        print(f"No ellipse: {error}")
    if with_profiles:
        free = np.array(simulated.theta.names)[simulated.theta.free()[0].numpy()].tolist()
        names = free if len(free) <= MOST_PROFILES else variances(simulated)
        profiles = {name: profile_holds(simulated, fit, [name]) for name in names}
        if len(names) > 1:
            profiles[" and ".join(names[:2])] = profile_holds(simulated, fit, names[:2])
        report("Profiles", profiles)


def inner_data(base, replicates, seed, states):
    if states == "residual":
        return _resampled(base, seed, "new", range(replicates))[0]
    return rng.simulate(base, range(replicates), seed, states)


def main(name="sam", count=500, replicates=79, states="new", file=None):
    count = int(count)
    replicates = int(replicates)
    base, derived = true_model(name)
    scored = Scored(base, derived)
    simulated = rng.simulate(base, range(count), SEED, "new")
    fit, estimates, sds, true = scored.fitted(simulated)
    good = np.flatnonzero(fit.converged)
    print(f"\n{name}: {len(good)} of {count} data sets converged; {time.process_time():.0f} CPU s", flush=True)

    found = []
    is_pooled = 0 < replicates < FEWEST
    for members in np.array_split(good, 1 if is_pooled else len(good) * replicates // AT_ONCE + 1):
        errors = inner_sds = np.zeros((len(members), 0, len(scored.names)))
        if replicates:
            parts = [inner_data(fit[int(each)].model, replicates, SEED + 1 + int(each), states) for each in members]
            _, values, inner_sds, inner_truths = scored.fitted(join_models(parts))
            errors = (values - inner_truths).reshape(len(members), replicates, -1)
            inner_sds = inner_sds.reshape(errors.shape)
        for number, member in enumerate(members):
            for place, quantity in enumerate(scored.names):
                chosen = slice(None) if is_pooled else number
                own = errors[chosen, :, place].ravel()
                row = {"estimate": estimates[member, place], "sd": sds[member, place], "truth": true[member, place]}
                row |= limits_of(row["estimate"], row["sd"], own, inner_sds[chosen, :, place].ravel(), LEVEL)
                found.append({"member": member, "quantity": quantity, **row, "n": np.isfinite(own).sum()})
    table = pd.DataFrame(found)
    if simulated.has_likelihood:
        table.loc[table["sd"].isna(), ["low", "high"]] = np.nan  # as for a parameter at a limit in `bootstrap`
    if file:
        table.to_csv(file, index=False)

    # A data set without an interval counts as a miss.
    scores = {
        method: table["truth"].between(table[f"{prefix}low"], table[f"{prefix}high"])
        for method, prefix in METHODS.items()
        if replicates or method == "delta"
    }
    scores["no sd"] = table["sd"].isna()
    scores["refits"] = table["n"]
    summary = pd.DataFrame(scores).groupby(table["quantity"], sort=False).mean()
    summary["delta, all years"] = pd.DataFrame(series_hold(simulated, fit, scored.names)).mean()
    for column in ("estimate", "corrected"):
        summary[f"median error of {column}"] = (table[column] - table["truth"]).groupby(table["quantity"]).median()
    print(summary.round(3).to_string())
    print(f"Monte Carlo error {np.sqrt(LEVEL * (1 - LEVEL) / len(good)):.3f}; {time.process_time():.0f} CPU s")
    if simulated.has_likelihood and not replicates:
        without_bootstrap(simulated, fit, with_profiles=name not in DEAR)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(*sys.argv[1:])
