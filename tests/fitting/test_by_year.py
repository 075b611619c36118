import warnings

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.models import Level, level_series

YEARS = range(2000, 2005)


class Undeclared(ts.Model):
    """Five ages in five years, so that no length tells one from the other."""

    def __init__(self):
        observed = torch.as_tensor(np.random.default_rng(0).normal(size=(1, 25)))
        super().__init__({"by_age": [0.0] * 5, "trend": 0.0, "log_sd": 0.0}, None, {"observed": observed}, YEARS)

    def level(self, theta):
        return theta["trend"][:, None] * torch.arange(5)

    def observations(self, theta):
        mean = self.level(theta)[:, :, None] + theta["by_age"][:, None]
        return [ts.Observed(torch.arange(25), mean.flatten(1), theta["log_sd"])]

    def derived(self, theta):
        return {"selection": theta["by_age"], "level": self.level(theta), "slope": theta["trend"]}


class Declared(Undeclared):
    yearly_quantities = ("level",)


def test_only_declared_quantities_get_years():
    fit = ts.fit(Declared())
    assert fit.series()[["quantity", "year"]].to_numpy().tolist() == [["level", year] for year in YEARS]
    assert fit.quantities()["quantity"].tolist() == [*(f"selection[{age}]" for age in range(5)), "slope"]


def test_a_model_that_declares_nothing_keeps_its_series_and_is_told_of_the_guess():
    fit = ts.fit(Undeclared())
    with pytest.warns(ts.TorchstockWarning, match="selection, level of Undeclared is labelled with years only"):
        assert set(fit.series()["quantity"]) == {"selection", "level"}


def test_states_over_time_need_no_declaration():
    fit = ts.fit(Level(level_series(1)))
    with warnings.catch_warnings(action="error"):
        assert set(fit.series()["quantity"]) == {"level"}


def test_a_subclass_keeps_the_series_that_it_adds_to_its_parents():
    class Doubled(Declared):
        def derived(self, theta):
            return {"level": self.level(theta), "doubled": 2 * self.level(theta)}

    with pytest.warns(ts.TorchstockWarning, match="^doubled of Doubled"):
        assert set(ts.fit(Doubled()).series()["quantity"]) == {"level", "doubled"}


@pytest.mark.parametrize(
    ("declaration", "message"),
    [(("levl",), "`derived` does not give it"), (("slope",), r"its shape is \[\]"), ("level", "or a tuple")],
)
def test_a_wrong_declaration_is_refused(declaration, message):
    model = Declared()
    model.yearly_quantities = declaration
    with pytest.raises(ts.InputError, match=message):
        ts.fit(model).series()
