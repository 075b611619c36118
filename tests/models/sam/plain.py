"""SAM's joint density written out year by year, for `tiny_stock` with a state per age but the last two.

It shares nothing with the package but the stock's tables and the parameters' order.
"""

import numpy as np
import torch

from tests.support.dense import normal


def tensor(table):
    return torch.tensor(np.array(table, dtype=float))


def plain_joint(
    stock,
    theta,
    *,
    recruitment="random-walk",
    breaks=(),
    f_correlation="ar1",
    plus=True,
    survey_plus=False,
    structure=11,
    index_of="ssb",
    correlation="independent",
):
    count, catches = len(stock.years), [fleet for fleet in stock.fleets if fleet.kind == "catch"]
    m, weight, mature = tensor(stock.natural_mortality), tensor(stock.stock_weight), tensor(stock.maturity)
    lag = tensor(np.abs(np.subtract.outer(range(3), range(3))))

    def joint(flat):
        states = flat.view(count, -1)
        n, log_f = states[:, :4].exp(), states[:, 4:].view(count, -1, 3)
        fleet_f = log_f.exp()[:, :, [0, 1, 2, 2]]
        f = fleet_f.sum(1)
        z = f + m
        caught = fleet_f * (n * (1 - torch.exp(-z)) / z)[:, None]
        before = tensor(stock.f_before_spawning) * f + tensor(stock.m_before_spawning) * m
        ssb = (n * mature * weight * torch.exp(-before)).sum(1)
        total = 0
        for year in range(1, count):
            for c in range(len(catches)):
                rho = {"independent": 0.0, "parallel": 0.99}.get(f_correlation)
                rho = theta["itrans_rho"][c].tanh() if rho is None else rho
                shape = rho ** (lag if f_correlation == "ar1" else lag.clamp(max=1))
                total += normal(log_f[year, c] - log_f[year - 1, c], torch.exp(2 * theta["logSdLogFsta"][c]) * shape)
            alive, parents, r = (
                n[year - 1] * torch.exp(-z[year - 1]),
                ssb[max(year - stock.ages[0], 0)],
                theta["rec_pars"],
            )
            if recruitment == "ricker":
                recruits = r[0].exp() * parents * torch.exp(-r[1].exp() * parents)
            elif recruitment == "beverton-holt":
                recruits = r[0].exp() * parents / (1 + r[1].exp() * parents)
            elif recruitment == "constant":
                recruits = r[sum(each < stock.years[year] for each in breaks)].exp()
            else:
                recruits = n[year - 1, 0]
            expected = torch.stack([recruits, alive[0], alive[1], alive[2] + alive[3] * plus])
            total += normal(torch.log(n[year] / expected), torch.diag(torch.exp(2 * theta["logSdLogN"][[0, 1, 1, 1]])))

        for number, fleet in enumerate(stock.fleets):
            s, present = theta["logSdLogObs"][number].exp(), n * torch.exp(-fleet.time * z)
            if fleet.kind == "catch":
                predicted = caught[:, number]
            elif fleet.kind == "survey":
                oldest = present[:, 2] + present[:, 3] * survey_plus
                predicted = torch.stack([present[:, 0], present[:, 1], oldest], 1) * theta["logFpar"][[0, 1, 1]].exp()
            else:
                catch_weight = torch.stack([tensor(each.catch_weight) for each in catches], 1)
                measures = {
                    "ssb": ssb,
                    "catch": (caught * catch_weight).sum((1, 2)),
                    "fishable-biomass": (f / f.sum(1, keepdim=True) * n * torch.exp(-z / 2) * catch_weight[:, 0]).sum(
                        1
                    ),
                    "tsb": (present * weight).sum(1),
                    "numbers": present.sum(1),
                    "fbar": f[:, 1:3].mean(1),
                }
                predicted = measures[index_of][:, None] * theta["logFpar"][2].exp()
            for year, row in fleet.values.iterrows():
                sd, shape = s.expand(len(row)), torch.eye(len(row), dtype=torch.float64)
                if fleet.kind == "survey" and correlation == "ar":
                    shape = 0.5 ** (lag * theta["transfIRARdist"][0].exp())
                if year in fleet.covariances:
                    w = tensor(fleet.covariances[year]).diag().sqrt()
                    sd = [sd, w * s, (s**2 + w**2).sqrt()][(structure - 11) % 3]
                    shape = tensor(fleet.covariances[year]) / w / w[:, None] if structure >= 14 else shape
                seen = np.flatnonzero(row > 0)
                residual = tensor(np.log(row.iloc[seen])) - predicted[year - stock.years[0], seen].log()
                total += normal(residual, (shape * sd * sd[:, None])[seen][:, seen]) if len(seen) else 0
        return total

    return joint
