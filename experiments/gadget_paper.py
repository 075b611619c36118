"""The comparisons of Taylor and others (2007), Table 1, on a real cod model, and bootstrap limits for its biomass.

python experiments/gadget_paper.py ../shared/reference/gadget/cod [EVALUATIONS [REPLICATES]]

The paper's own data are not public; this is a later model of the same stock. Each fit stops after EVALUATIONS, and
the table says whether it had converged. The fits with the same slopes are one batch.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import torchstock as ts
from torchstock.gadget.reweighting import degrees_of_freedom

GROUPS = {f"group {x}": [f"si.gp{x}", f"si.gp{x}a"] for x in (1, 2, 3)}  # the same lengths in both surveys


def with_slopes(definition, estimated):
    """Those of length groups 1 and 2; the third is always 1."""
    fixed, free = {"function": "fixedslopeloglinearfit", "slope": 1.0}, {"function": "loglinearfit", "slope": None}
    components = [
        replace(x, **(free if estimated and "3" not in x.name else fixed)) if x.kind == "surveyindices" else x
        for x in definition.components
    ]
    return ts.Gadget(replace(definition, components=components))


def weights_of(model, table):
    """By the paper's letter: inverse first scores (I), total (T) and informative (R) degrees, and no age data (0)."""
    table, given = table.set_index("component"), pd.Series(model.weights[0].numpy(), model.component_names)
    informative = {
        x.name: degrees_of_freedom(x, model.observed[0, y].numpy(), "informative") for _, x, y in model.data_parts()
    }
    columns = {
        "I": table["inverse_score"],
        "T": table["weight"],
        "R": table["weight"] * pd.Series(informative) / table["degrees"],
    }
    columns["0"] = columns["T"].mask(table.index.str.startswith("alkeys"), 0.0)
    return {
        letter: torch.tensor(each.reindex(given.index).fillna(given).to_numpy()) for letter, each in columns.items()
    }


def batch_of(model, runs):
    """`runs` has each one's weights and start."""
    weights, starts = map(torch.stack, zip(*runs.values(), strict=True))
    return model.select([0] * len(runs), list(runs)).replace({"weights": weights, "theta.values": starts})


def outcome(fit):
    wide = fit.series("biomass").pivot(index="member", columns="year", values="estimate")[[1985, 2000, 2013]] / 1e6
    found = fit.quantities().pivot(index="member", columns="quantity", values="estimate")
    k = fit.parameters().query("parameter == 'k'").set_index("member")["estimate"].rename("k")
    shown = found.filter(regex="slope|score (ldist.comm|alkeys.comm|si.gp2$)")
    return fit.summary().set_index("member")[["status", "nll"]].join([k, wide.add_prefix("kt "), shown])


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    evaluations, replicates = (int(x) for x in [*sys.argv[2:], *["600", "100"][len(sys.argv) - 2 :]])
    options, definition = {"max_evaluations": evaluations}, ts.read_gadget(sys.argv[1])
    fixed, free = with_slopes(definition, False), with_slopes(definition, True)
    study = ts.gadget.reweight(fixed, GROUPS, **options)
    for name, table in study.tables.items():
        print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
    weights, arbitrary = weights_of(fixed, study.table), fixed.theta.values[0].detach()
    first = batch_of(
        fixed,
        {x: (weights[y], arbitrary) for x, y in {"inverse": "I", "alt 1": "R", "alt 4": "0", "alt 5": "0"}.items()},
    )
    first.theta.fix("k", where=np.array(first.labels) == "alt 5")
    first = ts.fit(first, **options)
    # Unlike the paper, the models with free slopes keep the weights of those with fixed ones.
    reached = {
        name: fit.model.theta.values[0].detach()
        for name, fit in (("B", first["inverse"]), ("C", study.base), ("D", first["alt 1"]))
    }
    starts = {"alt 2": "TA", "alt 3": "RA", "alt 6": "TB", "alt 7": "RD", "alt 8": "TC"}
    second = ts.fit(
        batch_of(free, {x: (weights[y[0]], reached.get(y[1], arbitrary)) for x, y in starts.items()}), **options
    )
    table = pd.concat([outcome(study.base).set_axis(["standard"]), outcome(first), outcome(second)])
    print(f"\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
    standard = study.base if study.base.converged[0] else ts.fit(study.base.model)
    bootstrap = ts.studies.bootstrap(standard, replicates, seed=1, kind="years")
    limits = bootstrap.table.query("quantity == 'biomass' and year in [1985, 1995, 2005, 2013]").set_index("year")
    print(f"\nBiomass in kt\n{(limits[['estimate', 'percentile_low', 'percentile_high']] / 1e6).round()}")
    print(bootstrap.tables["convergence"])
