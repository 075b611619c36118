"""Everything that takes a device gives the CPU's numbers on a second one, which refuses a tensor left behind."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from experiments.gadget_bootstrap import SAMPLED, expected_catch, simulated_samples, small_model
from tests.models.mixed.test_mixed import OPTIONS, until
from tests.support import fake_device
from tests.support.commands import run
from tests.support.models import Level, Sample, level_series
from tests.support.stocks import CATCHES, EXAMPLE, EXAMPLES, tiny_stock
from tests.support.surveys import small_survey
from tests.test_formats import VERSIONS, one_of_each_family
from torchstock import families
from torchstock.engine.laplace.backends import using_backend
from torchstock.fitting import devices

pytestmark = [pytest.mark.fake_device, pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")]

FAKE = fake_device.NAME
FAMILIES = sorted(family.name for family in families.FAMILIES)
RULES = {"f": ts.advice.ConstantF(0.2)}


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    """The product takes it for its GPU. The CPU uses the same back end, so that unfinished searches agree too."""
    monkeypatch.setattr(devices, "GPU_TYPE", FAKE)
    with using_backend("torch"):
        yield fake_device.install()


def assert_alike_on_both(gpu, table_on):
    """`table_on` takes a device. It must use the one that it is given, and no other."""
    expected, strayed = gpu.operations_of(lambda: table_on("cpu"))
    found, operations = gpu.operations_of(lambda: table_on(FAKE))
    assert strayed == 0
    assert operations > 50
    assert expected.select_dtypes("number").notna().any(axis=None)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


def test_the_device_refuses_what_a_gpu_refuses():
    there = torch.ones(3, device=FAKE)
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with pytest.raises(TypeError, match=r"Tensor\.cpu"):
        there.numpy()
    assert (there[torch.tensor([0])] * torch.tensor(2.0)).tolist() == [2.0]


@cache
def models():
    return {model.family: model for model in one_of_each_family()}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_fitted(gpu, family):
    def summary(device):
        return ts.fit(models()[family], device=device, max_evaluations=8).summary()[["status", "nll"]]

    assert_alike_on_both(gpu, summary)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gets_its_standard_errors_and_is_saved(gpu, family, tmp_path):
    (optimum,) = (fit for fit in ts.load(VERSIONS[-1]) if fit.model.family == family)

    def estimates(device):
        ts.fit(optimum.model, device=device, max_evaluations=30).save(tmp_path / "fit.npz")
        fit = ts.load(tmp_path, device=device)
        return pd.concat([fit.series(), fit.quantities()])

    assert_alike_on_both(gpu, estimates)


BASES = {
    "sam": lambda: ts.SAM(ts.read_stock(EXAMPLE)),
    "production": lambda: ts.Production(ts.read_catches(CATCHES), estimator="state-space"),
    "spict": lambda: ts.SPiCT(ts.read_catches(CATCHES), n=2, steps=2),
    "mixed": lambda: ts.MixedStock(until(2012), **OPTIONS),
    "separable": lambda: ts.Separable(ts.read_stock(EXAMPLE)),
    "own": lambda: Level(level_series(1)),
}


OPTIONS_OF_FAMILIES = {
    "drift": lambda: ts.Separable(tiny_stock(), selection_blocks=[2005], drifting=["survey"]),
    "estimated CVs": lambda: ts.AgeProduction(tiny_stock(aggregate=True), recruitment="ricker", estimate_cvs=True),
    "no steps": lambda: ts.KalmanSchaefer(ts.read_catches(CATCHES), steps=None),
}


@pytest.mark.parametrize("name", OPTIONS_OF_FAMILIES)
def test_options_with_other_equations_are_fitted(gpu, name):
    model = OPTIONS_OF_FAMILIES[name]()
    assert_alike_on_both(gpu, lambda device: ts.fit(model, device=device, max_evaluations=3).summary()[["nll"]])


@cache
def base(name, device):
    # The emulation is slow, so the fit on it starts at the optimum.
    return ts.fit(BASES[name]() if device == "cpu" else base(name, "cpu").model, device=device)


def first_parameter(fit):
    return fit.parameters()["parameter"][0]


STUDIES = {
    "bootstrap": lambda fit, **run: ts.studies.bootstrap(fit, 3, **run),
    "compare": lambda fit, device: ts.studies.compare({"one": ts.fit(fit.model, device=device), "other": fit}),
    "crosstest": lambda fit, **run: ts.studies.crosstest(fit, fit.model, 2, states="conditional", **run),
    "ellipse": lambda fit, device: ts.studies.ellipse(fit),
    "hindcast": lambda fit, **run: ts.studies.hindcast(fit, 2, **run),
    "jitter": lambda fit, **run: ts.studies.jitter(fit, 2, sd=0.05, **run),
    "laplace_check": lambda fit, **run: ts.studies.laplace_check(fit, 100, **run),
    "leave_out": ts.studies.leave_out,
    "mcmc": lambda fit, **run: ts.studies.mcmc(fit, 8, chains=2, warmup=20, leaps=1, **run),
    "profile": lambda fit, **run: ts.studies.profile(fit, first_parameter(fit), points=5, **run),
    "residuals": ts.studies.residuals,
    "retro": lambda fit, **run: ts.studies.retro(fit, 1, intervals=True, **run),
    "selftest": lambda fit, **run: ts.studies.selftest(fit, 2, intervals=True, **run),
}


def test_no_study_and_no_advice_is_left_out():
    assert {*STUDIES, "checklist", "process_residuals", "scenarios", "search", "sweep", "Study"} == set(
        ts.studies.__all__
    )
    assert {*ON_THE_CPU, *ON_THE_DEVICE} == {name for name in ts.advice.__all__ if name.islower()}


def test_the_checklist(gpu):
    def table_on(device):
        """Where a very wide start ends can turn on rounding. The jitter has its own test."""
        table = ts.studies.checklist(base("spict", device), 1, starts=2, device=device).table
        return table[~table["check"].str.startswith("Other starts")]

    assert_alike_on_both(gpu, table_on)


def test_process_residuals(gpu):
    assert_alike_on_both(gpu, lambda device: ts.studies.process_residuals(base("sam", device), device=device).table)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("model", ["sam", "production"])
def test_each_study(gpu, model, name):
    def table(device):
        # These two come from ranks, and rounding decides a tie.
        found = STUDIES[name](base(model, device), device=device).table.drop(columns=["r_hat", "ess"], errors="ignore")
        # So it does between two equal fits, which are listed by AIC.
        return found.sort_values("member", ignore_index=True) if name == "compare" else found

    assert_alike_on_both(gpu, table)


def test_an_own_model_is_simulated_and_searched(gpu):
    assert_alike_on_both(gpu, lambda device: ts.studies.selftest(base("own", device), 2, device=device).table)
    search = partial(ts.studies.search, BASES["own"](), 2, annealing=3, pattern=1)
    assert_alike_on_both(gpu, lambda device: search(device=device).summary()[["nll"]])


def test_weights_are_swept_and_gadget_is_reweighted(gpu):
    assert_alike_on_both(gpu, lambda device: ts.studies.sweep(base("separable", device), [2.0], device=device).table)
    reweight = partial(ts.gadget.reweight, models()["gadget"], {}, max_evaluations=5)
    assert_alike_on_both(gpu, lambda device: reweight(device=device).table)


def test_gadgets_samples_are_bootstrapped(gpu):
    definition = small_model()
    samples = simulated_samples(expected_catch(definition, "ages", 40), np.random.default_rng(1), subdivisions=4)
    sources = dict.fromkeys(SAMPLED, ts.gadget.Warehouse(samples))
    fit = ts.fit(ts.Gadget(ts.gadget.aggregate(definition, sources)))
    assert_alike_on_both(gpu, lambda device: ts.gadget.bootstrap(fit, sources, 2, device=device).table[:6])


def test_gadgets_further_components_are_searched(gpu, cases):
    definition = ts.read_gadget(cases / "gadget/surveydistribution")
    first = ts.read_gadget(cases / "gadget/numberfile").stocks
    normal = replace(definition.components[2], name="normal", function="mvn", parameters=[0.1, 1.2])
    switches = definition.switches.assign(random=True)
    model = ts.Gadget(replace(definition, stocks=first, components=[*definition.components, normal], switches=switches))
    search = partial(ts.studies.search, model, 2, max_evaluations=3, standard_errors=False)
    assert_alike_on_both(gpu, lambda device: search(device=device).summary()[["nll"]])


def evaluated(evaluate, fit, **run):
    procedure = ts.advice.Procedure(ts.advice.ConstantF(0.2))
    return evaluate(ts.advice.Operating(fit), procedure, 2, 2, blim=1.0, grid={"f": [0.2]}, **run).tables["paths"]


ON_THE_DEVICE = {
    "mse": ("sam", partial(evaluated, ts.advice.mse)),
    "mse_search": ("sam", partial(evaluated, ts.advice.mse_search)),
    "manage": ("spict", ts.advice.manage),
    "catch_composition": ("mixed", ts.advice.catch_composition),
    "closed_loop": ("sam", lambda fit, **run: ts.advice.closed_loop(fit, RULES, 2, 2, **run).tables["paths"]),
}
ON_THE_CPU = {
    "options": ("sam", lambda fit: ts.advice.options(fit, points={"fmsy": 0.2, "btrigger": 1}, replicates=20).table),
    "eqsim": ("sam", lambda fit: ts.advice.eqsim(fit, blim=1e5, replicates=30, years=60, f_values=25).table),
    "forecast": ("sam", lambda fit: ts.advice.forecast(fit, replicates=20).table),
    "reference_points": ("sam", lambda fit: ts.advice.reference_points(fit, replicates=5, years=10).table),
    "project": ("production", lambda fit: ts.advice.project(fit, 3, f=0.1)),
    "equilibrium": ("production", ts.advice.equilibrium),
}


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_advice_goes_to_the_device_that_it_is_given(gpu, name):
    model, advise = ON_THE_DEVICE[name]
    assert_alike_on_both(gpu, lambda device: advise(base(model, "cpu"), device=device))
    from_the_device = advise(base(model, FAKE), device="cpu")
    pd.testing.assert_frame_equal(from_the_device, advise(base(model, "cpu"), device="cpu"), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ON_THE_CPU)
def test_advice_that_runs_on_the_cpu_says_so_and_takes_a_fit_from_the_device(name):
    model, advise = ON_THE_CPU[name]
    assert "runs on the CPU" in getattr(ts.advice, name).__doc__
    pd.testing.assert_frame_equal(advise(base(model, FAKE)), advise(base(model, "cpu")), rtol=1e-4, atol=1e-5)


def test_a_survey_index_and_an_age_composition(gpu):
    survey = small_survey((2020, 2021), hauls=4)

    def index(device):
        key = ts.survey.fit_key(survey, "bic", ages=(1, 3), device=device)
        return ts.survey.index(key, replicates=5, device=device).index

    def components(device):
        return ts.samples.age_composition(EXAMPLES / "simulated_samples/ages.csv", device=device).components()

    assert_alike_on_both(gpu, index)
    assert_alike_on_both(gpu, components)


def test_survey_rates_and_designs(gpu):
    survey = small_survey(rows=(44, 45))

    def rates(kind, device):
        key = ts.survey.fit_key(survey, kind, ages=(1, 3), device=device)
        return ts.survey.cpue(key, bootstrap=key.bootstraps[-1], replicates=5).index

    def designs(device):
        key = ts.survey.fit_key(survey, "haul", ages=(1, 3), device=device)
        return ts.survey.compare_designs(key, replicates=3).table.drop(columns="otoliths_per_class")

    def biomass(device):
        catches = ts.survey.catches(survey, "biomass", device=device)
        return ts.survey.cpue(catches, bootstrap="stratified", replicates=5).index

    for result in (partial(rates, "haul"), partial(rates, "spatial"), designs, biomass):
        assert_alike_on_both(gpu, result)


def test_the_commands_use_the_device_that_they_are_given(gpu, tmp_path, capsys, quick_plots):
    base("spict", "cpu").save(saved := tmp_path / "fit.npz")
    for command in (["report", saved, "--peels", 1], ["advice", "manage", saved]):
        on = partial(run, *command, "--out", tmp_path / "out", "--device")
        assert gpu.operations_of(partial(on, "cpu")) == (0, 0)
        status, operations = gpu.operations_of(partial(on, FAKE))
        assert status == 0
        assert operations > 1000
    capsys.readouterr()
    assert run("advice", "forecast", saved, "--replicates", 5, "--device", FAKE) == 0
    assert "forecast runs on the CPU" in capsys.readouterr().err


@pytest.mark.parametrize(("members", "place"), [(255, "cpu"), (256, FAKE)])
def test_auto_keeps_a_small_job_on_the_cpu(members, place):
    model = ts.Production(ts.read_catches(CATCHES)).select([0] * members)
    assert ts.fit(model, max_evaluations=2).model.states.device.type == place


def test_a_long_study_on_a_gpu_is_saved_several_times(tmp_path):
    fit = ts.fit(Sample(level_series(1)))
    study = ts.studies.selftest(fit, 1200, out=tmp_path, device=FAKE, memory_gb=40)
    assert len(list(tmp_path.glob("chunks/*"))) == 4
    # It can be finished on a machine without the card.
    max(tmp_path.glob("chunks/*")).unlink()
    resumed = ts.studies.selftest(fit, 1200, out=tmp_path, device="cpu")
    np.testing.assert_allclose(resumed.summary()["nll"], study.summary()["nll"], atol=1e-4)
