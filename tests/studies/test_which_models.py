"""The manual's table of which study takes which model is made from what each family can do, and is true.

To print it anew: python -m tests.studies.test_which_models
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest

import torchstock as ts
from experiments.simulated_periods import simulated_periods
from tests.support.stocks import EXAMPLES
from tests.test_formats import VERSIONS
from torchstock.engine.hmc import Sampler
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import joint_of
from torchstock.engine.optimise.status import Status
from torchstock.families import FAMILIES
from torchstock.fitting.capabilities import DrawsOwnData, HasWeightedSources, why_no_aic
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import latent_index
from torchstock.fitting.timed import HasShortSteps
from torchstock.studies.data_years import Calendar

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
PAGE = Path(__file__).resolve().parents[2] / "docs/studies.md"
studies = ts.studies


def accepts(work, *arguments):
    try:
        work(*arguments)
    except ts.InputError:
        return False
    return True


def has_observations(model):
    return accepts(model.observations, model.theta.unpack())


def can_be_simulated(model):
    return isinstance(model, DrawsOwnData) or has_observations(model)


def has_dated_observations(model):
    return accepts(Calendar.of, model, "")


def has_two_sources(model):
    """Something is left when an index is taken away."""
    if not has_dated_observations(model):
        return False
    return model.observation_table()["fleet"].nunique() > 1 or Calendar.of(model, "").last_input > 0


def has_one_step_predictions(model):
    return has_observations(model) and model.family != "gadget"


def is_integrated(model):
    return joint_of(Laplace(), model) is not None


def has_process(model):
    if isinstance(model, HasShortSteps):
        return True
    return is_integrated(model) and all(accepts(latent_index, each) for each in model.process(model.theta.unpack()))


def profile(fit):
    name, estimate = (
        fit.parameters().query("role != 'fixed' or index == index.max()").iloc[0][["parameter", "estimate"]]
    )
    return studies.profile(fit, name, points=3, ranges={name: (estimate - 0.01, estimate + 0.01)})


def ellipse(fit):
    try:
        studies.ellipse(fit, *fit.parameters()["parameter"].iloc[[0, -1]])
    except ts.InputError as error:
        if "no joint uncertainty" not in str(error):  # which is about these few data
            raise


def mcmc(fit):
    """Up to the first step, which comes after every refusal. The warm-up alone would take a minute in all."""
    with patch.object(Sampler, "run", side_effect=StopIteration), pytest.raises(StopIteration):
        studies.mcmc(fit, 8, chains=2)


class Need(NamedTuple):
    words: str
    is_met: Callable
    studies: dict[str, Callable]


NEEDS = [
    Need(
        "data that it can simulate",
        can_be_simulated,
        {"selftest": lambda fit: studies.selftest(fit, 1), "bootstrap": lambda fit: studies.bootstrap(fit, 1)},
    ),
    Need("observations by fleet", has_observations, {"crosstest": lambda fit: studies.crosstest(fit, fit, 1)}),
    Need("observations by year", has_dated_observations, {"retro": lambda fit: studies.retro(fit, 1)}),
    Need("an index and other data, by year", has_two_sources, {"leave_out": studies.leave_out}),
    Need("an index by year", has_dated_observations, {"hindcast": lambda fit: studies.hindcast(fit, 1)}),
    Need("a prediction of each observation", has_one_step_predictions, {"residuals": studies.residuals}),
    Need(
        "an objective to minimise",
        lambda model: model.is_minimised,
        {
            "jitter": lambda fit: studies.jitter(fit, 1),
            "search": lambda fit: studies.search(fit.model, 1, max_evaluations=1, standard_errors=False),
        },
    ),
    Need(
        "a likelihood",
        lambda model: model.has_likelihood,
        {
            "profile": profile,
            "ellipse": ellipse,
            "mcmc": mcmc,
        },
    ),
    Need(
        "a likelihood without penalties",
        lambda model: not why_no_aic(model),
        {"compare": lambda fit: studies.compare({"one": fit, "other": fit})},
    ),
    Need("latent states", is_integrated, {"laplace_check": lambda fit: studies.laplace_check(fit, 2)}),
    Need("a process of latent states", has_process, {"process_residuals": studies.process_residuals}),
    Need(
        "weights that are a choice",
        lambda model: isinstance(model, HasWeightedSources),
        {"sweep": lambda fit: studies.sweep(fit, [2.0])},
    ),
]


@cache
def samples():
    """A saved fit of each family, in the order of the table of families."""
    saved = {fit.model.family: fit for version in VERSIONS for fit in ts.load(version)}
    return {family.name: saved[family.name] for family in FAMILIES}


def listed(names):
    return ", ".join(f"`{name}`" for name in names)


def table():
    lines = ["| Study | Needs | Takes |", "|---|---|---|"]
    for need in NEEDS:
        taken = [name for name, fit in samples().items() if need.is_met(fit.model)]
        refused = [name for name in samples() if name not in taken]
        models = listed(taken) if len(taken) < len(refused) else f"all but {listed(refused)}"
        lines.append(f"| {listed(need.studies)} | {need.words} | {models} |")
    return "\n".join(lines)


def test_the_manual_holds_the_table():
    assert table() in PAGE.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("family", [family.name for family in FAMILIES])
def test_each_study_takes_and_refuses_what_the_table_says(family, example_fit):
    """Each refit stops after one evaluation, and so the fit need not be at an optimum either."""
    fit = samples()[family]
    if family == "sam":  # the saved one has no standard errors
        fit = example_fit
    if family == "cohort-sde":  # likewise
        fit = ts.fit(ts.CohortSDE(simulated_periods(seed=0)[0], seasonal=True, fbar=[2, 3]))
    if family == "gadget":  # the saved one has too few years to peel
        fit = ts.fit(ts.Gadget(ts.read_gadget(EXAMPLES / "simulated_gadget")), max_evaluations=1)
    fit = ts.Fit(fit.internal.batches, Settings(standard_errors=False, max_evaluations=1))
    fit.internal.batches[0].estimates.status.fill_(Status.CONVERGED)
    stated = {name: bool(need.is_met(fit.model)) for need in NEEDS for name in need.studies}
    found = {name: accepts(run, fit) for need in NEEDS for name, run in need.studies.items()}
    assert found == stated


if __name__ == "__main__":
    print(table())
