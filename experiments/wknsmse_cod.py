"""ICES's evaluation of harvest rules for North Sea cod (WKNSMSE 2019), with SAM refitted inside the loop.

    python experiments/wknsmse_cod.py rows REFERENCE OUT [ROW ...]    the published rows, with 1,000 replicates
    python experiments/wknsmse_cod.py grid REFERENCE OUT              5 by 5 rules, with 200 replicates

REFERENCE is the folder with the stock and published.csv. In the published runs the limit on the change in quota did
not act, so the rows with a + have banking and borrowing alone.
"""

import resource
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import torchstock as ts
from torchstock import advice
from torchstock.report.mse_plots import draw_map

BLIM = 107_000
ROWS = {
    "F0": ("F0", 0.0, None, False),
    "A": ("A", 0.31, 150_000, False),
    "A*": ("A", 0.38, 170_000, False),
    "B": ("B", 0.38, 160_000, False),
    "A+": ("A", 0.31, 150_000, True),
    "A*+": ("A", 0.40, 190_000, True),
}
GRID = {"f": [0.26, 0.32, 0.38, 0.44, 0.50], "trigger": [130_000, 150_000, 170_000, 190_000, 210_000]}
WHOLE_GRID = 41 * 11
REFITTED_RUNS = 855


def operating_model(folder):
    fit = ts.fit(ts.SAM(ts.read_stock(folder)))
    recruitment = advice.StockRecruit("hockey-stick", "1998-2018", "smoothed")
    return advice.Operating(fit, recruitment, "2013-2017", "2013-2017", first_catch=53_058)


def procedure(kind, f, trigger, banks):
    if kind == "F0":
        return advice.Procedure(advice.ConstantF(0), advice.Shortcut(), advice.ShortTermForecast(draws=0))
    return advice.Procedure(
        advice.IcesRule(f, trigger, kind, BLIM),
        advice.FullAssessment(hold=["logScale"]),
        advice.ShortTermForecast(draws=1000, recruits_from=1998, biology_years=4, selection_years=3),
        banking=advice.Banking() if banks else None,
    )


def published(folder, kind, banks):
    table = pd.read_csv(folder / "published.csv")
    is_wanted = (table["banking_borrowing"] == banks) & (table["tac_constraint"] == banks)
    return table[is_wanted & (table["om"] == "baseline") & (table["rule"] == kind)]


def is_within(kind, statistic, period, ours, theirs):
    """By the reference's tolerances; None where it sets none."""
    if kind == "F0":
        if statistic == "ssb":
            return abs(ours / theirs - 1) <= 0.02
        return abs(ours - theirs) <= 0.03 if statistic == "risk3" else None
    if statistic in ("catch", "ssb", "fbar"):
        return None if period == "medium" else abs(ours / theirs - 1) <= (0.1 if period == "short" else 0.05)
    if statistic in ("risk1", "risk3"):
        return abs(ours - theirs) <= 0.02 or theirs / 1.5 <= ours <= theirs * 1.5
    return abs(ours - theirs) <= 0.03 if statistic == "iav" else None


def cost(started):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{time.process_time() - started:.1f} CPU s, peak memory {peak:.2f} GB"


def rows(folder, out, names):
    operating = operating_model(folder)
    for name in names or ROWS:
        kind, f, trigger, banks = ROWS[name]
        started = time.process_time()
        ours = advice.mse(operating, {name: procedure(*ROWS[name])}, 20, 1000, blim=BLIM, device="cpu").table
        print(f"\n{name}: {cost(started)}, {ours['failed_fits'][0]} failed fits")
        theirs = published(folder, kind, banks)
        theirs = (theirs if kind == "F0" else theirs[(theirs["ftrgt"] == f) & (theirs["btrigger"] == trigger)]).iloc[0]
        statistics = ["catch", "ssb", "fbar", "risk1", "risk3", "iav", "iav_tac", "on_slope"]
        table = ours.melt("period", statistics, "statistic", "ours")
        table["published"] = [theirs[f"{x.statistic}_{x.period}"] for x in table.itertuples()]
        table["within"] = [is_within(kind, x.statistic, x.period, x.ours, x.published) for x in table.itertuples()]
        table.to_csv(out / f"row-{name.replace('*', '-best')}.csv", index=False)
        print(table.to_string(index=False, float_format="{:.6g}".format), flush=True)


def grid(folder, out):
    operating = operating_model(folder)
    started = time.process_time()
    study = advice.mse(operating, {"A": procedure(*ROWS["A"])}, 20, 200, blim=BLIM, grid=GRID, device="cpu")
    seconds = time.process_time() - started
    ours = study.table.query("period == 'long'")
    per_rule = seconds / ours["replicates"].sum() * 1000
    print(f"{cost(started)}, {ours['failed_fits'].sum()} failed fits")
    for what, rules in (("rule A's whole grid", WHOLE_GRID), ("all the workshop's runs", REFITTED_RUNS)):
        print(f"By extrapolation, {what} would take {rules * per_rule / 3600:.1f} core hours.")

    names = {"ftrgt": "f", "btrigger": "trigger", "catch_long": "catch", "risk3_long": "risk3", "ssb_long": "ssb"}
    theirs = published(folder, "A", False).rename(columns=names).drop_duplicates(list(GRID)).assign(replicates=1000)
    theirs = ours[list(GRID)].merge(theirs.astype({"trigger": float}))
    for quantity in ("catch", "ssb"):
        ratio = ours[quantity].to_numpy() / theirs[quantity]
        print(f"{quantity} over the published: {ratio.min():.3f} to {ratio.max():.3f}")
    agree = ((ours["risk3"].to_numpy() <= 0.05) == (theirs["risk3"] <= 0.05)).sum()
    print(f"{agree} of {len(ours)} rules are on the same side of a risk of 5%")
    study.write(out)
    ts.plot(study).savefig(out / "mse.png")
    draw_beside(ours, theirs, out / "beside.png")


def draw_beside(ours, theirs, path):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for row, (quantity, title) in zip(axes, {"catch": "Long-term catch", "risk3": "Risk 3"}.items(), strict=True):
        for axis, table, source in zip(row, (ours, theirs), ("200 replicates here", "published"), strict=True):
            draw_map(axis, table, list(GRID), quantity, 0.05)
            axis.set_title(f"{title}, {source}", loc="left")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    task, folder, out, *names = sys.argv[1:]
    Path(out).mkdir(parents=True, exist_ok=True)
    rows(Path(folder), Path(out), names) if task == "rows" else grid(Path(folder), Path(out))
