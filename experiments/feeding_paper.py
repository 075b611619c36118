"""The cod simulation of Berg and Temming (2011), Table 1, and the power study that they leave open.

python experiments/feeding_paper.py [table] [power]

The paper gives the cod's lengths, the temperature, the ration and the mean number of prey. Our choices: uniform
lengths; sandeel of 5.7 kJ/g and 0.003 l³ g, whose median length is set to give that number of prey; the pattern below;
and, as the paper's range of sds suggests, that every prey is timed, however full the stomach.
"""

import sys
import time

import numpy as np
import torch

import torchstock as ts

HOURS = np.arange(0, 24, 0.25)
# Peaks at 6 and 18 o'clock, of four times the troughs between them.
ROOT = 3 - np.cos(4 * np.pi * HOURS / 24)
COD = ts.samples.FeedingScenario(0.1 * ROOT[::12] ** 2 / np.mean(ROOT**2))
PRINTED = {False: (0.037, 0.108), True: (0.019, 0.284)}


def table():
    start = time.process_time()
    for errors, (mean, spread) in PRINTED.items():
        model = COD.model(150, 100, seed=1, errors=errors)
        fit = ts.fit(model, standard_errors=errors)
        estimates = fit.series().query("year < 24")["estimate"].to_numpy().reshape(100, -1)
        delta = np.abs(estimates - COD.intensity_at(HOURS)).mean(1)
        print(
            f"equation {5 + errors}: mean error {delta.mean():.4f} (printed {mean}), its CV "
            f"{delta.std(ddof=1) / delta.mean():.3f} (printed {spread}); {fit.converged.sum()} converged"
        )
    sds, ration = model.sds[model.observed.isfinite()], fit.quantities()
    print(
        f"{len(sds) / 100:.0f} prey (printed 900); sds {sds.quantile(0.001):.1f} to {sds.quantile(0.999):.0f} h, "
        f"mean {sds.mean():.1f} (0.2 to 12, 4.5)"
    )
    covered = ((ration["low"] < 2.4) & (ration["high"] > 2.4)).mean()
    print(f"ration {ration['estimate'].mean():.2f} (true 2.4), covered in {covered:.0%}")
    print(f"{time.process_time() - start:.0f} CPU s")
    crowded = ts.fit(COD.model(150, 20, seed=1, crowded=10), standard_errors=False)
    print(f"ration {crowded.quantities()['estimate'].mean():.2f} if the prey of stomachs with over 10 are only counted")


def power():
    for name, scenario, sizes in (
        ("cod", COD, (10, 25, 50, 100)),
        ("constant", ts.samples.FeedingScenario([0.1]), (50,)),
    ):
        print(
            name,
            ts.samples.feeding_power(scenario, sizes, 200, seed=1).table.round(3).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ["table", "power"]:
        {"table": table, "power": power}[part]()
