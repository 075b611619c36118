"""Write the bundled Gadget model: immature and mature cod as in Taylor and others (2007), with simulated data.

python experiments/simulated_gadget.py NEW_FOLDER
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

import torchstock as ts

YEARS, AGES, EDGES = range(2013, 2025), range(1, 9), range(5, 126, 5)
RANDOM = np.random.default_rng(4)
# name: the truth, the start, and the bounds
SWITCHES = {
    "k": (0.11, 0.09, 0.03, 0.3),
    "beta": (30, 50, 1, 500),
    "first": (1.2, 2, 0.1, 20),
    "maturity.l50": (68, 60, 30, 100),
    "trawl.l50": (55, 45, 20, 90),
    "survey.l50": (28, 35, 10, 70),
    **{f"rec.{year}": (round(15 * np.exp(RANDOM.normal(0, 0.4)), 2), 25, 1, 200) for year in YEARS},
}
STOCK = """stockname {name}
livesonareas 1
minage {first}
maxage {last}
minlength 5
maxlength 125
dl 5
refweightfile weights
growthandeatlengths lengths.agg
doesgrow 1
growthfunction lengthvbsimple
growthparameters 150 #k 8e-6 3.03
beta #beta
maxlengthgroupgrowth 5
naturalmortality {mortality}
iseaten 1
preylengths lengths.agg
doeseat 0
initialconditions
minage {first}
maxage {last}
minlength 5
maxlength 125
normalparamfile {name}.first
doesmigrate 0
{life}
doesspawn 0"""
YOUNG = """doesmature 1
maturityfunction continuous
maturityfile maturity
doesmove 1
transitionstocksandratios mature 1
transitionstep 4
doesrenew 1
minlength 5
maxlength 30
normalparamfile recruits"""
# name: type, weight, step, fleet, ages, fish sampled
SAMPLES = {
    "lengths.trawl": ("catchdistribution", 5000, 3, "trawl", "allages", 1500),
    "ages.survey": ("catchdistribution", 5000, 1, "survey", "ages", 800),
    "lengths.survey": ("catchdistribution", 5000, 1, "survey", "allages", 1500),
    "maturity.survey": ("stockdistribution", 10, 1, "survey", "allages", 1500),
}
INDICES = {"index.small": "small 5 30", "index.large": "large 30 125"}


def lines(rows):
    return "\n".join(" ".join(map(str, row)) for row in rows)


def parameters(column):
    return "switch value lower upper optimise\n" + lines([x, y[column], *y[2:], 1] for x, y in SWITCHES.items())


def first_fish(ages):
    mean = "(* 150 (- 1 (exp (* -1 #k {}))))"
    return lines(
        [x, 1, round(12 * np.exp(-0.45 * (x - 1)), 3), "(* 1000 #first)", mean.format(x), 2 + x, 8e-6, 3.03]
        for x in ages
    )


def files():
    """With a placeholder row for each time that is sampled."""
    fleet = "[component]\ntotalfleet {0}\nlivesonareas 1\nsuitability\n{1}\namount landings"
    suitable = "{} function exponentiall50 0.2 #{}.l50"
    landings = [[y, x, 1, "trawl", round(RANDOM.uniform(1.2e7, 2e7), -3)] for y in YEARS for x in range(1, 5)]
    both = "stocknames immature mature"
    found = {
        "main": "timefile time\nareafile area\nprintfiles\n[stock]\n"
        "stockfiles immature mature\n[tagging]\n[otherfood]\n"
        "[fleet]\nfleetfiles fleets\n[likelihood]\nlikelihoodfiles likelihood",
        "time": f"firstyear {YEARS[0]}\nfirststep 1\nlastyear {YEARS[-1]}\nlaststep 4\nnotimesteps 4 3 3 3 3",
        "area": "areas 1\nsize 1\ntemperature\n" + lines([y, x, 1, 5] for y in YEARS for x in range(1, 5)),
        "immature": STOCK.format(name="immature", first=1, last=7, mortality="0.5 0.35" + " 0.2" * 5, life=YOUNG),
        "mature": STOCK.format(
            name="mature", first=3, last=8, mortality=" 0.2" * 6, life="doesmature 0\ndoesmove 0\ndoesrenew 0"
        ),
        "immature.first": first_fish(range(2, 6)),
        "mature.first": first_fish(range(6, 9)),
        "maturity": "maturestocksandratios mature 1\ncoefficients 0.12 #maturity.l50 0 0",
        "recruits": lines([year, 1, 1, 1, f"(* 1000 #rec.{year})", 15, 3, 8e-6, 3.03] for year in YEARS),
        "weights": lines([x, round(8e-6 * x**3.03, 5)] for x in EDGES),
        "fleets": "\n".join(
            fleet.format(x, "\n".join(suitable.format(y, x) for y in ("immature", "mature")))
            for x in ("trawl", "survey")
        ),
        "landings": lines(landings + [[year, 1, 1, "survey", 1] for year in YEARS]),
        "lengths.agg": lines([f"len{x}", x, x + 5] for x in EDGES[:-1]),
        "ages.agg": lines([f"age{x}", x] for x in AGES),
        "allages.agg": lines([["all", *AGES]]),
        "areas.agg": "all 1",
        "params.true": parameters(0),
        "params.in": parameters(1),
    }
    components = ["[component]\nname understocking\nweight 1e-12\ntype understocking"]
    for name, (kind, weight, step, by, ages, _) in SAMPLES.items():
        groups = f"areaaggfile areas.agg\nageaggfile {ages}.agg\nlenaggfile lengths.agg\nfleetnames {by}\n{both}"
        components.append(
            f"[component]\nname {name}\nweight {weight}\ntype {kind}\ndatafile {name}\nfunction sumofsquares\n{groups}"
        )
        labels = [["immature"]] * (kind == "stockdistribution") + [["all" if ages == "allages" else "age1"], ["len5"]]
        found[name] = lines(product(YEARS, [step], ["all"], *labels, [1]))
    for name, group in INDICES.items():
        groups = f"sitype lengths\nareaaggfile areas.agg\nlenaggfile {name}.agg\n{both}\n"
        groups += "fittype fixedslopeloglinearfit\nslope 1"
        components.append(f"[component]\nname {name}\nweight 25\ntype surveyindices\ndatafile {name}\n{groups}")
        found[name], found[f"{name}.agg"] = lines([year, 1, "all", group.split()[0], 1] for year in YEARS), group
    return found | {"likelihood": "\n".join(components)}


def write(folder, texts):
    for name, text in texts.items():
        (folder / name).write_text(f"; simulated (not real data)\n{text}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write(folder, files())
    model = ts.Gadget(ts.read_gadget(folder, "params.true"))
    compared = model.compared(model.simulation(model.theta.unpack()))
    for number, part, _ in model.data_parts():
        modelled = compared[number][1][0].detach().numpy()
        if part.name in INDICES:
            drawn = (1e-5 * modelled * np.exp(RANDOM.normal(0, 0.2, modelled.shape))).round(1)
        else:
            drawn = np.array([RANDOM.multinomial(SAMPLES[part.name][-1], x.ravel() / x.sum()) for x in modelled])
        keys = product([model.frame.times[time] for time in part.times], *part.labels.values())
        write(
            folder, {part.name: lines([*key[0], *key[1:], x] for key, x in zip(keys, drawn.ravel(), strict=True) if x)}
        )
