"""The fused kernels give what torch's own operators give, for every kind of model."""

from functools import cache

import pytest
import torch

import torchstock as ts
from tests.models.biomass.test_models import prawn_data
from tests.models.sam.plain import CURVES
from tests.models.sam.test_rare_options import CASES
from tests.support.kernels import Bent, assert_backends_agree, shaken
from tests.support.marks import slow
from tests.support.models import Level, level_series
from tests.support.stocks import CATCHES, random_covariances, tiny_stock
from tests.test_formats import one_of_each_family
from torchstock.engine.autodiff.densities import Maximised
from torchstock.engine.autodiff.terms import ChangeOfVariables
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import joint_of

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
Fleet = ts.FleetConfig
WITH_LATENT = ["sam", "cohort-sde", "mixed", "spict", "production", "prawn", "theta-logistic"]


@cache
def families():
    models = {model.family: model for model in one_of_each_family()}
    return models | {"prawn": ts.Prawn(prawn_data(), estimator="state-space")}


def test_no_family_with_latent_values_is_left_out():
    assert {name for name, model in families().items() if joint_of(Laplace(), model)} == set(WITH_LATENT)


@pytest.mark.parametrize("family", WITH_LATENT)
def test_each_family(family):
    assert_backends_agree(shaken(families()[family], 3))


@pytest.mark.parametrize("members", [1, 8, 11])
def test_any_number_of_members(members):
    assert_backends_agree(shaken(families()["sam"], members))
    assert_backends_agree(Level(level_series(members)))


def has_density(model, kind):
    return any(isinstance(density, kind) for density in model.densities(model.theta.values))


def test_a_change_of_variables():
    model = ts.SPiCT(ts.read_catches(CATCHES), steps=4)
    assert has_density(model, ChangeOfVariables)
    assert_backends_agree(shaken(model, 9))


@pytest.mark.parametrize("curve", ["schaefer", "pella-tomlinson"])
def test_latent_values_that_are_maximised_over(curve):
    model = ts.Production(ts.read_catches(CATCHES), curve, estimator="total")
    assert has_density(model, Maximised)
    assert_backends_agree(shaken(model, 9))


def sam_options():
    options = {name: (stock(), config) for name, (stock, config, _) in CASES.items()}
    for curve in [*CURVES, "ar1", "beverton-holt", "constant"]:
        options[f"recruitment {curve}"] = (tiny_stock(), ts.SAMConfig(recruitment=curve))
    for kind in ("independent", "compound-symmetric", "parallel"):
        options[f"F {kind}"] = (tiny_stock(catches=2), ts.SAMConfig(fleets={"nets": Fleet(f_correlation=kind)}))
    options["F separable"] = (tiny_stock(), ts.SAMConfig(fleets={"trawl": Fleet(f_correlation="separable")}))
    for index_of in ("ssb", "catch", "fishable-biomass", "tsb", "numbers", "fbar"):
        config = ts.SAMConfig(fleets={"eggs": Fleet(index_of=index_of)})
        options[f"index of {index_of}"] = (tiny_stock(aggregate=True), config)
    for structure in range(11, 17):
        stock = tiny_stock(covariances=random_covariances(range(2002, 2010), 3))
        options[f"errors {structure}"] = (stock, ts.SAMConfig(fleets={"survey": Fleet(error_structure=structure)}))
    for field in ("stock_weight_model", "catch_weight_model", "maturity_model", "natural_mortality_model"):
        options[field] = (tiny_stock(), ts.SAMConfig(**{field: "smooth"}))
    options["coupled weights"] = (tiny_stock(), ts.SAMConfig(stock_weight_model="smooth", recruitment="ricker"))
    options["unstructured"] = (tiny_stock(), ts.SAMConfig(fleets={"survey": Fleet(correlation="unstructured")}))
    return options


SAM_OPTIONS = sam_options()
QUICK = ["power", "tags", "stock_weight_model"]


@pytest.mark.parametrize("option", [*QUICK, *slow(*(name for name in SAM_OPTIONS if name not in QUICK))])
def test_each_option_of_sam(option):
    assert_backends_agree(shaken(ts.SAM(*SAM_OPTIONS[option]), 2))


BENDS = {
    "circular": lambda x: x.sin() * x.cos() + x.atan(),
    "hyperbolic": lambda x: x.tanh() + x.sinh() / x.cosh() + x.asinh(),
    "normal": lambda x: torch.special.ndtr(x) + torch.special.log_ndtr(x) + x.erfc(),
    "gamma": lambda x: (x.exp() + 20).lgamma() - 42,
    "smooth steps": lambda x: torch.nn.functional.softplus(x) + x.sigmoid() + torch.logaddexp(x, -x) - 2,
    "sum of masks": lambda x: ((x > -5) + (x < 5)) * x,
}


@pytest.mark.parametrize("bend", BENDS)
def test_a_users_own_functions(bend):
    assert_backends_agree(Bent(BENDS[bend], 3))
