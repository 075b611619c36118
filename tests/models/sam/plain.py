"""SAM's joint density written out year by year, for `tiny_stock` with a state per age but the last two.

It shares nothing with the package but the stock's tables and the parameters' order.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.dense import dense_laplace, finite_differences, gradient_of, normal
from torchstock.engine.laplace.marginal import Laplace


def tensor(table):
    return torch.tensor(np.array(table, dtype=float))


def mixture(residual, covariance, tail):
    root = torch.linalg.cholesky(covariance)
    z = torch.linalg.solve(root, residual)
    student = 6 * 3**0.5 / (np.pi * (3 + z**2) ** 2)
    return (
        root.diag().log().sum()
        - torch.log((1 - tail) * torch.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5 + tail * student).sum()
    )


CURVES = {
    "hockey-stick": lambda ssb, level, corner: level / corner * torch.minimum(ssb, corner),
    "bent-hyperbola": lambda ssb, x, a, g: a * (ssb + (x**2 + g**2 / 4).sqrt() - ((ssb - x) ** 2 + g**2 / 4).sqrt()),
    "power": lambda ssb, a, odds: a * ssb ** (odds / (1 + odds)),
    "convex-power": lambda ssb, a, b: a * ssb ** (b + 1.0001),
    "shepherd": lambda ssb, a, b, g: a * ssb / (1 + (ssb / b) ** g),
    "hassell": lambda ssb, a, b, g: a * ssb / (1 + g * b * ssb) ** g,
    "saila-lorda": lambda ssb, a, b, g: a * ssb**g * torch.exp(-b * ssb),
    "sigmoidal-beverton-holt": lambda ssb, a, b, g: a * ssb**g / (1 + b * ssb**g),
}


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
    tails=(0, 0, 0),
    centre=(0, 0),
    power=False,
    extra_sd=(),
    link=False,
    logistic=False,
    latent_gaps=False,
):
    """`tails` are those of F, N and the survey. With `latent_gaps`, the survey's gaps follow the states in `flat`."""
    count, catches = len(stock.years), [fleet for fleet in stock.fleets if fleet.kind == "catch"]
    m, weight, mature = tensor(stock.natural_mortality), tensor(stock.stock_weight), tensor(stock.maturity)
    lag = tensor(np.abs(np.subtract.outer(range(3), range(3))))

    def joint(flat):
        states, gaps = (
            flat[: count * (4 + 3 * len(catches))].view(count, -1),
            list(flat[count * (4 + 3 * len(catches)) :]),
        )
        n, log_f = states[:, :4].exp(), states[:, 4:].view(count, -1, 3)
        fleet_f = log_f.exp()[:, :, [0, 1, 2, 2]]
        f = fleet_f.sum(1)
        z = f + m
        caught = fleet_f * (n * (1 - torch.exp(-z)) / z)[:, None]
        before = tensor(stock.f_before_spawning) * f + tensor(stock.m_before_spawning) * m
        ssb = (n * mature * weight * torch.exp(-before)).sum(1)
        total = 0
        for year in range(0 if "initN" in theta else 1, count):
            for c in range(len(catches)):
                rho = {"independent": 0.0, "parallel": 0.99}.get(f_correlation)
                rho = theta["itrans_rho"][c].tanh() if rho is None else rho
                shape = rho ** (lag if f_correlation == "ar1" else lag.clamp(max=1))
                step = log_f[year, c] - (log_f[year - 1, c] if year else theta["initF"])
                total += mixture(step, torch.exp(2 * theta["logSdLogFsta"][c]) * shape, tails[0])
            alive, parents, r = (
                n[year - 1] * torch.exp(-z[year - 1]),
                ssb[max(year - stock.ages[0], 0)],
                theta["rec_pars"],
            )
            if recruitment == "ricker":
                recruits = r[0].exp() * parents * torch.exp(-r[1].exp() * parents)
            elif recruitment == "beverton-holt":
                recruits = r[0].exp() * parents / (1 + r[1].exp() * parents)
            elif recruitment in CURVES:
                recruits = CURVES[recruitment](parents, *r.exp())
            elif recruitment == "ar1":
                recruits = torch.exp(r[0] + torch.tanh(r[1] / 2) * (n[year - 1, 0].log() - r[0]))
            elif recruitment == "constant":
                recruits = r[sum(each < stock.years[year] for each in breaks)].exp()
            else:
                recruits = n[year - 1, 0]
            expected = torch.stack([recruits, alive[0], alive[1], alive[2] + alive[3] * plus])
            variance = torch.exp(2 * theta["logSdLogN"][[0, 1, 1, 1]])
            mean = expected.log() + tensor(centre)[[0, 1, 1, 1]] * variance if year else theta["initN"]
            total += mixture(n[year].log() - mean, torch.diag(variance), tails[1])

        for row in [] if stock.tags is None else stock.tags.itertuples():
            released = n[row.release_year - stock.years[0], min(row.release_year - row.year_class - stock.ages[0], 3)]
            mean = row.released * row.scanned * theta["logitReleaseSurvival"][0].sigmoid() / (1000 * released)
            variance = mean * (1 + torch.exp(-theta["logitRecapturePhi"][0]))
            counts = torch.distributions.NegativeBinomial(mean**2 / (variance - mean), 1 - mean / variance)
            total -= counts.log_prob(tensor(row.recaptured))

        def catch_shape(number):
            apart = (torch.arange(4)[:, None] - torch.arange(4)).abs().double()
            if correlation == "catches":
                return 0.5 ** (apart * theta["transfIRARdist"][number].exp())
            return (apart == 0).double()

        for number, fleet in enumerate(stock.fleets):
            if fleet.kind == "sum":
                sds = caught / caught.sum(1, keepdim=True) * theta["logSdLogObs"][:2, None].exp()
                shapes = torch.stack([catch_shape(0), catch_shape(1)])
                covariances = (sds[..., None] * shapes * sds[..., None, :]).sum(1)
                for year, row in fleet.values.iterrows():
                    place = year - stock.years[0]
                    total += normal(tensor(np.log(row)) - caught[place].sum(0).log(), covariances[place])
                continue
            if fleet.kind == "aggregate" and index_of == "total-catch":
                parts = caught[:, 0] * tensor(catches[0].catch_weight)
                variances = (theta["logSdLogObs"][0].exp() * parts / parts.sum(1, keepdim=True)).square().sum(1)
                for year, row in fleet.values.iterrows():
                    place = year - stock.years[0]
                    total += normal(tensor(np.log(row)) - parts[place].sum().log(), variances[place].view(1, 1))
                continue
            s, present = theta["logSdLogObs"][number].exp(), n * torch.exp(-fleet.time * z)
            if fleet.kind == "catch":
                predicted = caught[:, number]
            elif fleet.kind == "survey":
                oldest = present[:, 2] + present[:, 3] * survey_plus
                predicted = torch.stack([present[:, 0], present[:, 1], oldest], 1)
                predicted = predicted ** (theta["logQpow"].exp() if power else 1) * theta["logFpar"][[0, 1, 1]].exp()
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
                if fleet.kind == "catch" and correlation == "catches":
                    shape = catch_shape(number)
                if fleet.kind == "survey" and correlation == "ar":
                    shape = 0.5 ** (lag * theta["transfIRARdist"][0].exp())
                if year in fleet.covariances:
                    w = tensor(fleet.covariances[year]).diag().sqrt()
                    sd = [sd, w * s, (s**2 + w**2).sqrt()][(structure - 11) % 3]
                    shape = tensor(fleet.covariances[year]) / w / w[:, None] if structure >= 14 else shape
                mean = predicted[year - stock.years[0]].log()
                if fleet.kind == "survey" and link:
                    sd = torch.log(1 + torch.exp(s.log() + (theta["predVarObs"].exp() - 1) * mean)).sqrt()
                if fleet.kind == "survey" and year in extra_sd:
                    sd = s.expand(3) * theta["logXtraSd"].exp()
                if fleet.kind == "survey" and latent_gaps:
                    values = torch.stack([tensor(np.log(x)) if x > 0 else gaps.pop(0) for x in row])
                    covariance = shape * sd * sd[:, None]
                    if logistic:
                        total += normal((values[:2] - values[2]) - (mean[:2] - mean[2]), covariance[:2, :2])
                        difference = values.logsumexp(0, keepdim=True) - mean.logsumexp(0)
                        total += normal(difference, torch.exp(2 * theta["logSdLogTotalObs"]).view(1, 1))
                    else:
                        total += mixture(values - mean, covariance, tails[2])
                    continue
                seen = np.flatnonzero(row > 0)
                residual = tensor(np.log(row.iloc[seen])) - predicted[year - stock.years[0], seen].log()
                total += normal(residual, (shape * sd * sd[:, None])[seen][:, seen]) if len(seen) else 0
        return total

    return joint


def check_against_plain(stock, config, **options):
    model = ts.SAM(stock, replace(config, fbar=stock.ages[1:3]))
    model.theta.values.data += 0.2 * torch.arange(len(model.theta.names)).sin()
    theta = {name: value[0].detach() for name, value in model.theta.unpack().items()}
    start = Laplace()(model.densities(model.theta.values), model.states).states[0]
    gaps = torch.tensor(~(stock.fleet("survey").values.to_numpy() > 0)) & options.get("latent_gaps", False)
    width = 4 + 3 * len(stock.catches)
    start = torch.cat([start[:, :width].flatten(), start[1:, -3:][gaps]])
    assert model().item() == pytest.approx(
        dense_laplace(plain_joint(stock, theta, **options), start)[0].item(), abs=1e-9
    )
    torch.testing.assert_close(gradient_of(model)[0], finite_differences(model), atol=1e-6, rtol=0)
