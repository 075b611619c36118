"""A study resumes only from results that its rules and models still give."""

import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.models import Sample
from tests.support.stocks import CATCHES
from tests.test_formats import VERSIONS

STALE = "holds another study: its results.* are not what the models or rules give now"
FIRST_YEAR = 2025


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space", alpha=2))


def loop(fit, rule, out=None, **options):
    options = {"estimation": "perfect", "limit": 300} | options
    return ts.advice.closed_loop(fit, {"plan": rule}, years=10, replicates=20, out=out, **options)


def chunks(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("chunks/*")}


def phased(later):
    return lambda seen: ("f", 0.1 if seen.year <= FIRST_YEAR else later)


def with_a_method_that_multiplies_by(factor):
    @dataclass
    class Rule:
        f: float

        def __call__(self, seen):
            return "f", self.f * factor

    return Rule(0.1)


def test_a_rule_edited_for_its_later_years_does_not_get_the_old_risk(fit, tmp_path):
    assert loop(fit, phased(0.05), tmp_path).table["risk"][0] == pytest.approx(0.07)
    before = chunks(tmp_path)
    with pytest.raises(ts.InputError, match=STALE):
        loop(fit, phased(0.6), tmp_path)
    assert loop(fit, phased(0.6)).table["risk"][0] == pytest.approx(0.84)
    assert loop(fit, phased(0.05), tmp_path).table["risk"][0] == pytest.approx(0.07)
    assert chunks(tmp_path) == before


def test_an_edited_method_of_a_rule_is_found(fit, tmp_path):
    loop(fit, with_a_method_that_multiplies_by(1), tmp_path)
    with pytest.raises(ts.InputError, match=STALE):
        loop(fit, with_a_method_that_multiplies_by(1.0001), tmp_path)


def test_an_edit_that_touches_one_year_of_one_replicate_is_found(fit, tmp_path):
    paths = loop(fit, ts.advice.ConstantF(0.1), tmp_path, chunk_size=5).tables["paths"]
    chosen = paths.query("replicate == 13")["perceived"].iloc[4]
    with pytest.raises(ts.InputError, match=STALE):
        loop(fit, lambda seen: ("f", np.where(seen.stock == chosen, 0.11, 0.1)), tmp_path)


def test_edited_dynamics_are_found(fit, tmp_path, monkeypatch):
    loop(fit, phased(0.1), tmp_path)
    process_sd = ts.Production.process_sd
    monkeypatch.setattr(ts.Production, "process_sd", lambda *arguments: 1.1 * process_sd(*arguments))
    with pytest.raises(ts.InputError, match=STALE):
        loop(fit, phased(0.1), tmp_path)


class Shifted(Sample):
    """Its setting is a plain attribute, which no description of the model holds."""

    def __init__(self, shift):
        super().__init__(np.random.default_rng(0).normal(size=(1, 30)))
        self.shift = shift

    def observations(self, theta):
        return [ts.Observed(torch.arange(30), theta["mean"] + self.shift, theta["log_sd"])]


@pytest.mark.parametrize(("operating", "estimation"), [(5.0, 0.0), (0.0, -5.0)])
def test_an_edited_own_model_does_not_get_the_old_bias(tmp_path, operating, estimation):
    def bias(operating, estimation, out=None):
        table = ts.studies.crosstest(Shifted(operating), Shifted(estimation), 20, out=out).table
        return table.set_index("quantity")["bias"]["mean"]

    unshifted = bias(0.0, 0.0, tmp_path)
    with pytest.raises(ts.InputError, match=STALE):
        bias(operating, estimation, tmp_path)
    assert bias(operating, estimation) == pytest.approx(unshifted + 5, abs=1e-3)
    assert bias(0.0, 0.0, tmp_path) == unshifted


@pytest.mark.parametrize(("column", "resumes"), [(-1, True), (-2, False)])
def test_only_the_years_that_a_peel_reports_are_compared(example_fit, tmp_path, column, resumes):
    first = ts.studies.retro(example_fit, 1, out=tmp_path).table
    (chunk,) = chunks(tmp_path)
    arrays = dict(np.load(chunk))
    arrays["value.log_ssb"][0, column] += 0.01
    np.savez(chunk, **arrays)
    if resumes:
        pd.testing.assert_frame_equal(ts.studies.retro(example_fit, 1, out=tmp_path).table, first)
    else:
        with pytest.raises(ts.InputError, match=STALE):
            ts.studies.retro(example_fit, 1, out=tmp_path)


def test_a_smaller_chunk_size_cuts_up_what_is_left(tmp_path):
    fit = ts.fit(Shifted(0.0))
    whole = ts.studies.selftest(fit, 12, out=tmp_path, chunk_size=6).summary()
    max(chunks(tmp_path)).unlink()
    finished = chunks(tmp_path)
    for _ in range(2):
        resumed = ts.studies.selftest(fit, 12, out=tmp_path, chunk_size=2).summary()
        np.testing.assert_allclose(resumed["nll"], whole["nll"], atol=1e-8)
    members = [[int(end) for end in path.stem.split("-")[1:]] for path in sorted(chunks(tmp_path))]
    assert members == [[0, 6], [6, 8], [8, 10], [10, 12]]
    assert finished.items() <= chunks(tmp_path).items()


@pytest.mark.slow
def test_a_closed_loop_that_release_0_1_left_half_done_resumes_unless_a_rule_has_changed(tmp_path):
    out = shutil.copytree(VERSIONS[0] / "loop/study", tmp_path / "study")
    base = ts.load(VERSIONS[0] / "loop/base.npz")
    finished = chunks(out)

    def paths(share, out=None):
        rules = {"stick": ts.advice.HockeyStick(0.2, 500), "own": lambda seen: ("catch", share * seen.stock)}
        return ts.advice.closed_loop(base, rules, 3, 4, out=out).tables["paths"]

    with pytest.raises(ts.InputError, match=STALE):
        paths(0.11, out)
    pd.testing.assert_frame_equal(paths(0.1, out), paths(0.1), rtol=1e-3)
    assert finished.items() < chunks(out).items()
