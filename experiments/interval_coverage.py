"""How often each 95% interval of a fit holds the truth, by nested simulation.

python experiments/interval_coverage.py sam|spict|FOLDER [DATA_SETS] [REPLICATES] [STATES] [FILE.csv]

The truth is a fit of the bundled simulated stock, or of SAM's FOLDER. Each data set is drawn from it with new states,
fitted, and then bootstrapped with REPLICATES refits; with 0, only the delta method and the profile are scored.
The bootstraps of many data sets share a batch. Their limits come from the function that `bootstrap` calls.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchstock as ts
from torchstock.fitting import rng
from torchstock.fitting.model import join_models
from torchstock.studies._bootstrap import limits_of
from torchstock.studies.truth import truth_of

EXAMPLES = Path(ts.__file__).parent / "examples"
LEVEL = 0.95
SEED = 1000  # the recommended interval was chosen on the data sets of another
AT_ONCE = 10  # data sets
METHODS = {"recommended": "", "delta": "delta_", "percentile": "percentile_", "bias-corrected": "bc_"}
DERIVED = {
    "sam": ["log_ssb", "log_fbar", "log_recruitment"],
    "spict": ["log_b_over_bmsy_last", "log_f_over_fmsy_last", "log_msy"],
}


def true_model(name):
    if name == "spict":
        return ts.SPiCT(ts.read_catches(EXAMPLES / "simulated_catches.csv"), steps=4)
    return ts.SAM(ts.read_stock(EXAMPLES / "simulated_cod" if name == "sam" else name))


def variances(model):
    return [name for name in model.theta.names if "sd" in name.lower()]


def columns(model, values, derived):
    """[member, quantity]: the last value of each derived quantity, then the log sds."""
    last = [derived[name].reshape(len(values), -1)[:, -1] for name in DERIVED[model.family]]
    places = [model.theta.names.index(name) for name in variances(model)]
    return torch.column_stack([*last, values[:, places]]).numpy()


def fitted(simulated):
    """The fit, and its estimates (NaN if it failed), standard errors and truths [member, quantity]."""
    truth = truth_of(simulated, simulated)
    true_derived = {key.removeprefix("truth."): tensor for key, tensor in truth.items()}
    fit = ts.fit(simulated)
    (batch,) = fit.internal.batches
    found = batch.estimates
    values = np.where(fit.converged[:, None], columns(simulated, found.values, found.derived), np.nan)
    return (
        fit,
        values,
        columns(simulated, found.errors, found.derived_sd),
        columns(simulated, truth["true_values"], true_derived),
    )


def profile_holds(simulated, fit):
    """By parameter, [member]. A profile's limits hold the truth if the deviance there is under χ²'s quantile."""
    holds = {}
    for name in variances(simulated):
        model = simulated.replace({})
        model.theta.fix(name)
        held = ts.fit(model, standard_errors=False)
        deviance = np.where(held.converged & fit.converged, 2 * (held.nll - fit.nll), np.nan)
        holds[name] = np.where(np.isnan(deviance), np.nan, deviance < stats.chi2.ppf(LEVEL, 1))
    return holds


def main(name="sam", count=500, replicates=79, states="new", file=None):
    count = int(count)
    replicates = int(replicates)
    simulated = ts.fit(true_model(name)).simulate(count, seed=SEED)
    fit, estimates, sds, truths = fitted(simulated)
    quantities = [*DERIVED[simulated.family], *variances(simulated)]
    good = np.flatnonzero(fit.converged)
    print(f"{len(good)} of {count} data sets converged", flush=True)

    rows = []
    for first in range(0, len(good), AT_ONCE):
        members = good[first : first + AT_ONCE]
        errors = inner_sds = np.zeros((len(members), 0, len(quantities)))
        if replicates:
            parts = [
                rng.simulate(fit[int(each)].model, range(replicates), SEED + 1 + int(each), states) for each in members
            ]
            _, values, inner_sds, inner_truths = fitted(join_models(parts))
            errors = (values - inner_truths).reshape(len(members), replicates, -1)
            inner_sds = inner_sds.reshape(errors.shape)
        for number, member in enumerate(members):
            for place, quantity in enumerate(quantities):
                own = errors[number, :, place]
                limits = limits_of(
                    estimates[member, place], sds[member, place], own, inner_sds[number, :, place], LEVEL
                )
                found = {"estimate": estimates[member, place], "sd": sds[member, place], "truth": truths[member, place]}
                rows.append({"member": member, "quantity": quantity, **found, **limits, "n": np.isfinite(own).sum()})
    table = pd.DataFrame(rows)
    table.loc[table["sd"].isna(), ["low", "high"]] = np.nan  # as for a parameter at a limit in `bootstrap`
    if file:
        table.to_csv(file, index=False)

    # A data set without an interval counts as a miss.
    scores = {
        method: table["truth"].between(table[f"{prefix}low"], table[f"{prefix}high"])
        for method, prefix in METHODS.items()
    }
    scores["no interval"] = table["sd"].isna()
    scores["refits"] = table["n"]
    summary = pd.DataFrame(scores).groupby(table["quantity"], sort=False).mean()
    summary["profile"] = pd.DataFrame(profile_holds(simulated, fit)).mean()
    for column in ("estimate", "corrected"):
        summary[f"median error of {column}"] = (table[column] - table["truth"]).groupby(table["quantity"]).median()
    print(summary.round(3).to_string())
    print(f"Monte Carlo error {np.sqrt(LEVEL * (1 - LEVEL) / len(good)):.3f}; {time.process_time():.0f} CPU s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(*sys.argv[1:])
