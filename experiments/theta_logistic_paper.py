"""Paper II of Berg (2013): Table 1, the coverage of the intervals, and the profile surfaces of Figure 4.

python experiments/theta_logistic_paper.py OUTPUT_FOLDER [table] [coverage] [surface]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchstock as ts

PRINTED = {0.5: (0.100, 0.099, 0.097, 0.095), 1.0: (0.100, 0.095, 0.092, 0.090), 1.5: (0.100, 0.092, 0.091, 0.096)}
RATES = (0.1, 0.5, 0.75, 1.0)


def simulated(
    rate: float, shape: float, count: int, capacity: float = 1000, **options
) -> tuple[ts.ThetaLogistic, np.ndarray]:
    """A model at the true parameters, and the true states."""
    random, states = np.random.default_rng(1), np.full((count, 200), 3.0)
    for time in range(1, 200):
        before = states[:, time - 1]
        states[:, time] = before + rate * (1 - (np.exp(before) / capacity) ** shape) + random.normal(0, 0.1, count)
    model = ts.ThetaLogistic(states + random.normal(0, 0.2, states.shape), **options)
    for name, value in zip(model.theta.names, np.log([rate, shape, capacity, 0.01, 0.04]), strict=True):
        model.theta.start(name, value)
    return model, states


def state_error(rate: float, shape: float, count: int, method: str) -> float:
    """Equation 3, with the parameters known."""
    model, states = simulated(rate, shape, count, method=method)
    for name in model.theta.names:
        model.theta.fix(name)
    fit = ts.fit(model, standard_errors=False)
    assert fit.converged.all()
    return np.sqrt(((fit.states()["estimate"].to_numpy().reshape(states.shape) - states) ** 2).mean(1)).mean()


def table() -> None:
    rows = [
        (shape, rate, printed, state_error(rate, shape, 2000, "laplace"), state_error(rate, shape, 100, "grid"))
        for shape, row in PRINTED.items()
        for rate, printed in zip(RATES, row, strict=True)
    ]
    found = pd.DataFrame(rows, columns=["theta", "r0", "printed", "laplace", "grid_100_series"])
    print(found.round(4).to_string(index=False))
    print(f"largest difference: {(found['laplace'] - found['printed']).abs().max():.4f}")


def coverage() -> None:
    """Figure 3 sets the mean 95% limits beside the quantiles of 200 estimates."""
    model, _ = simulated(0.1, 1.5, 200)
    truth, fit = model.theta.values[0].detach().numpy(), ts.fit(model)
    found = fit[fit.converged].parameters()
    found["covered"] = np.abs(found["estimate"] - np.tile(truth, fit.converged.sum())) <= 1.96 * found["sd"]
    groups = found.groupby("parameter", sort=False)
    quantiles = groups["estimate"].quantile([0.025, 0.975]).unstack()
    print(
        f"{fit.converged.sum()} of 200 converged\n{groups[['covered', 'low', 'high']].mean().join(quantiles).round(2)}"
    )


def surface(folder: Path) -> None:
    for shape in (0.5, 1.5):
        fit = ts.fit(simulated(0.1, shape, 1, capacity=900)[0])
        study = ts.studies.profile(
            fit, ["logr0", "logtheta"], points=31, ranges={"logr0": (-3.5, 1), "logtheta": (-4, 2)}
        )
        ts.plot(study).savefig(folder / f"surface-theta-{shape}.png")
        print(f"theta = {shape}\n{np.exp(study.table.set_index('parameter').drop(columns='level')).round(3)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    (output := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or ["table", "coverage", "surface"]:
        {"table": table, "coverage": coverage, "surface": lambda: surface(output)}[part]()
