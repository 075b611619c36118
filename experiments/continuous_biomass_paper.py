"""Paper VI of Berg (2013): the simulation study of Table 2 and Figure 3.

    python experiments/continuous_biomass_paper.py ../shared/reference/production/albacore.csv OUTPUT_FOLDER

A data point is a year, with its catch and index. The paper leaves open what becomes of an F that wanders for
centuries. Here a series is drawn again if the stock falls under 1% of K or F under 1% of Fmsy. All variances are
estimated, within the bounds of the paper's appendix. A fit counts as estimable if it converged with every parameter
inside its bounds and determined.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import torchstock as ts

PRINTED = {30: 0.22, 60: 0.40, 120: 0.56, 240: 0.89, 480: 1.00}
STEPS, REPLICATES = 16, 100


def surviving_paths(truth: dict, years: int, random: np.random.Generator) -> np.ndarray:
    """[replicate, step, (B, F)] by Euler's scheme."""
    r, capacity, kept = truth["logr"], truth["logK"], []
    while sum(map(len, kept)) < REPLICATES:
        f = truth["logF0"] * np.exp(random.normal(0, truth["logsdf"] / STEPS**0.5, (2000, years * STEPS)).cumsum(1))
        biomass = np.full_like(f, truth["logB0"])
        for step in range(1, years * STEPS):
            drift = r * (1 - biomass[:, step - 1] / capacity) - f[:, step - 1] - truth["logsdb"] ** 2 / 2
            biomass[:, step] = biomass[:, step - 1] * np.exp(
                drift / STEPS + random.normal(0, truth["logsdb"] / STEPS**0.5, len(f))
            )
        kept.append(np.stack([biomass, f], 2)[(biomass.min(1) > capacity / 100) & (f.min(1) > r / 200)])
    return np.concatenate(kept)[:REPLICATES]


def models_of(truth: dict, years: int, random: np.random.Generator) -> list[ts.KalmanSchaefer]:
    truth, models = truth | {"logsdi": 2 * truth["logsdb"], "logsdc": truth["logsdf"], "logq": truth["logq[0]"]}, []
    for number, path in enumerate(surviving_paths(truth, years, random)):
        catch = path.prod(1).reshape(years, -1).mean(1) * np.exp(random.normal(0, truth["logsdc"], years))
        index = truth["logq"] * path[::STEPS, 0] * np.exp(random.normal(0, truth["logsdi"], years))
        model = ts.KalmanSchaefer(
            ts.Catches(str(number), pd.Series(catch), {"index": pd.Series(index)}), alpha=None, beta=None, step=0.5
        )
        for name in model.theta.places:
            centre, reach = np.log(truth[name]), np.log(100 if name == "logr" else 1000)
            model.theta.start(name, centre).bound(name, centre - reach, centre + reach)
        models.append(model)
    return models


def main(albacore: str, folder: Path) -> None:
    base = ts.fit(ts.KalmanSchaefer(ts.read_catches(albacore)))
    truth, points = (
        np.exp(base.parameters().set_index("parameter")["estimate"]).to_dict(),
        base.quantities().set_index("quantity"),
    )
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for place, (count, printed) in enumerate(PRINTED.items()):
        fit = ts.fit(models_of(truth, count, np.random.default_rng(count)), max_evaluations=150, memory_gb=4)
        inside = (
            fit.parameters().assign(good=lambda x: x["role"] == "estimated").groupby("member", sort=False)["good"].all()
        )
        estimable, medians = fit.converged & inside.to_numpy(), []
        for axis, name in zip(axes, ("fmsy", "bmsy"), strict=True):
            errors = (
                fit[estimable].quantities().query("quantity == @name")["estimate"] / points["estimate"][name] - 1
            ).abs()
            axis.boxplot(errors, positions=[place], tick_labels=[count], widths=0.6)
            axis.set(title=name.capitalize(), xlabel="data points", ylabel="absolute relative error", ylim=(0, 1.5))
            medians.append(f"{name} {errors.median():.2f}")
        print(
            f"{count}: estimable {estimable.mean():.2f} (printed {printed:.2f}); median error {', '.join(medians)}",
            flush=True,
        )
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "figure-3.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(sys.argv[1], Path(sys.argv[2]))
