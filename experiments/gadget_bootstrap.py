"""How often the limits of `gadget.bootstrap` hold the truth, for a small stock and a simulated survey.

python experiments/gadget_bootstrap.py SURVEYS REPLICATES
python experiments/gadget_bootstrap.py example FILE.csv      the bundled samples of examples/simulated_gadget
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchstock as ts
from torchstock import gadget
from torchstock.gadget.warehouse._bootstrap import limits
from torchstock.gadget.warehouse.resampling import Resampling

YEARS = range(2001, 2007)
RECRUITS = dict(zip(YEARS, [10, 16, 7, 12, 20, 9], strict=True))
SAMPLED = ["lengths", "ages", "index"]
DESIGNS = [("independent hauls", 0.0, ["hauls"]), ("alike within subdivisions", 0.3, ["hauls", "subdivisions"])]


def small_model():
    """At the true switches, and without data. Known landings give the stock its size."""
    weight = {"alpha": 1e-5, "beta": 3}
    first = pd.DataFrame({"area": 1, "age": [2, 3, 4], "mean": [30, 41, 52], "sd": [4, 5, 7], **weight})
    first["number"] = ["(* 6 #first)", "(* 3 #first)", "(* 2 #first)"]
    when = {"year": YEARS, "step": 1, "area": 1}
    young = pd.DataFrame({**when, "age": 1, "number": [f"#rec{x}" for x in YEARS], "mean": 17, "sd": 3, **weight})
    growth = gadget.Growth("lengthvbsimple", [80, "#k", 1e-5, 3], 30, 5)
    stock = gadget.Stock("cod", (1, 4), (10, 70, 5), [0.2] * 4, gadget.Arrivals(first), growth=growth)
    landings = pd.DataFrame({**when, "amount": [1.5e4, 3e4, 3.5e4, 3e4, 1.5e4, 1.5e4]})
    effort = pd.DataFrame({**when, "amount": 1e-6})
    fleets = [
        gadget.Fleet("trawl", "totalfleet", {"cod": gadget.Function("exponentiall50", [0.3, 35])}, landings),
        gadget.Fleet("survey", "linearfleet", {"cod": gadget.Function("exponentiall50", [0.2, "#l50"])}, effort),
    ]
    seen = {"areas": {"all": [1]}, "fleets": ["survey"], "stocks": ["cod"]}
    lengths = {f"len{x}": (x, x + 5) for x in range(10, 70, 5)}
    line = {"function": "fixedslopeloglinearfit", "slope": 1, "index_type": "fleets"}
    components = [
        gadget.Component("lengths", "catchdistribution", 500, ages={"all": range(1, 5)}, lengths=lengths, **seen),
        gadget.Component(
            "ages", "catchdistribution", 500, ages={f"{x}": [x] for x in range(1, 5)}, lengths=lengths, **seen
        ),
        gadget.Component("index", "surveyindices", 50, lengths={"small": (10, 35), "large": (35, 70)}, **line, **seen),
    ]
    truth = {"k": 0.25, "l50": 24, "first": 1} | {f"rec{year}": number for year, number in RECRUITS.items()}
    values = np.array(list(truth.values()))
    switches = pd.DataFrame({"switch": list(truth), "value": values, "lower": values / 20, "upper": values * 20})
    stocks = [replace(stock, renewal=gadget.Arrivals(young))]
    return gadget.Definition(
        "small", (2001, 1), (2006, 1), [12], stocks, switches.assign(optimise=1), fleets, components
    )


def expected_catch(definition, name, per_haul):
    """The rows of an age-length component, with the fish of an average haul as `mean`."""
    (component,) = (each for each in definition.components if each.name == name)
    cell = {"step": 1, "area": "all", "age": next(iter(component.ages)), "length": next(iter(component.lengths))}
    data = pd.DataFrame({"year": range(definition.first[0], definition.last[0] + 1), **cell, "value": 1.0})
    # Pearson's function compares the catch itself, and not its proportions.
    model = ts.Gadget(replace(definition, components=[replace(component, data=data, function="pearson")]))
    rows = gadget.table(model, "fits")
    rows["age"] = rows["age"].map(lambda label: component.ages[label][0])
    return rows.assign(mean=per_haul * rows["expected"] / rows.groupby("year")["expected"].sum().mean())


def simulated_samples(expected, random, subdivisions=16, hauls=2, spread=0.0, aged=0.15):
    """Each haul has its own density and its own taste for large fish, and by `spread` so has each subdivision."""
    size = (expected["mid_length"].to_numpy() - 40) / 20

    def factors(sd):
        return np.exp(random.normal(0, sd) + random.normal(0, sd) * size - sd**2 * (1 + size**2) / 2)

    years = expected["year"].to_numpy()
    tables = []
    for subdivision in range(1, subdivisions + 1):
        lasting = factors(spread)
        for haul in range(hauls):
            own = np.select([years == year for year in np.unique(years)], [factors(0.4) for _ in np.unique(years)])
            caught = random.poisson(expected["mean"].to_numpy() * lasting * own)
            read = random.binomial(caught, aged)
            where = {"year": years, "step": 1, "haul": subdivision * hauls + haul, "subdivision": subdivision}
            where["length"] = expected["mid_length"]
            tables.append(pd.DataFrame({**where, "age": expected["age"], "count": read}))
            tables.append(pd.DataFrame({**where, "age": np.nan, "count": caught - read}))
    keys = ["year", "step", "haul", "subdivision", "length", "age"]
    table = pd.concat(tables).groupby(keys, dropna=False, as_index=False)["count"].sum()
    is_empty = table.groupby(["year", "haul"])["count"].transform("sum") == 0
    empty = table[is_empty].drop_duplicates(["year", "haul"]).assign(length=np.nan, age=np.nan)
    return pd.concat([table[table["count"] > 0], empty]).astype({"age": "Int64"})


def quantities(model):
    """On the scale on which the bootstrap finds their limits."""
    with torch.no_grad():
        theta = model.theta.unpack()
        derived = model.derived(theta)
    log_biomass = derived["log_biomass"]
    return pd.DataFrame(
        {
            "last biomass": log_biomass[:, -1],
            "first biomass": log_biomass[:, 0],
            "recruits of 2003": theta["rec2003"].detach(),
            "k": theta["k"].detach(),
            "l50": theta["l50"].detach(),
        }
    )


def coverage(surveys, replicates):
    """As `gadget.bootstrap` would find for each survey, but with the refits of all surveys in one batch."""
    definition = small_model()
    expected = expected_catch(definition, "ages", per_haul=40)
    truth = quantities(ts.Gadget(replace(definition, components=[]))).iloc[0]
    rows = []
    for design, spread, units in DESIGNS:
        models = []
        degrees = {}
        resampled = {unit: [] for unit in units}
        for survey in range(surveys):
            samples = simulated_samples(expected, np.random.default_rng([survey, len(units)]), spread=spread)
            sources = dict.fromkeys(SAMPLED, gadget.Warehouse(samples))
            model = ts.Gadget(gadget.aggregate(definition, sources))
            models.append(model)
            for unit, found in resampled.items():
                resampling = Resampling(model, sources, unit)
                degrees[unit] = resampling.degrees  # the same in every survey
                found.append(resampling.replicates(model, survey, range(replicates)).observed)
        fits = ts.fit(
            models[0].select([0] * surveys, range(surveys)).with_observed(torch.cat([x.observed for x in models]))
        )
        starts = fits.model.replace({"hessian": fits.internal.batches[0].estimates.hessian})
        starts = starts.select(np.repeat(range(surveys), replicates), range(surveys * replicates))
        for unit, found in resampled.items():
            refits = ts.fit(starts.with_observed(torch.cat(found)), standard_errors=False)
            values = quantities(refits.model).to_numpy().reshape(surveys, replicates, -1)
            is_good = refits.converged.reshape(surveys, replicates)
            ends = np.array(
                [limits(own[good], 0.95, degrees[unit]) for own, good in zip(values, is_good, strict=True)]
            )[fits.converged]
            held = ((ends[:, 0] <= truth.to_numpy()) & (truth.to_numpy() <= ends[:, 1])).mean(0)
            counts = {"fits": fits.converged.sum(), "refits converged": refits.converged.mean()}
            rows.append({"design": design, "unit": unit, **counts, **dict(zip(truth.index, held, strict=True))})
    return pd.DataFrame(rows)


def write_example(path):
    definition = ts.read_gadget(Path(ts.__file__).parent / "examples/simulated_gadget", "params.true")
    expected = expected_catch(definition, "ages.survey", per_haul=40)
    samples = simulated_samples(expected, np.random.default_rng(1), subdivisions=6, spread=0.2)
    Path(path).write_text("# simulated (not real data)\n" + samples.to_csv(index=False, lineterminator="\n"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    if sys.argv[1] == "example":
        write_example(sys.argv[2])
    else:
        print(coverage(int(sys.argv[1]), int(sys.argv[2])).round(3).to_string(index=False))
        print(f"{time.process_time():.0f} CPU s")
