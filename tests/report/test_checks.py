"""The checks with which the report opens."""

import pandas as pd
import pytest
import torch

import torchstock as ts
from torchstock.report import checks
from torchstock.report.annotations import Annotations
from torchstock.report.assessment import Assessment
from torchstock.report.checks import Check, Verdict


def assessment_of(source, peels=1):
    fit = source if isinstance(source, ts.Fit) else ts.fit(source)
    return Assessment(fit, peels, torch.device("cpu"), Annotations())


def test_cod_is_flagged_for_what_it_loses_without_one_survey(reference):
    (check,) = checks.leave_out(assessment_of(ts.SAM(ts.read_stock(reference / "sam/nscod"))))
    assert (check.verdict, check.finding) == ("doubtful", "SSB in 2014 is -39% without IBTS_Q1_gam")


def test_the_catch_residuals_of_herring_fail(reference):
    catch, *_ = checks.residuals(assessment_of(ts.SAM(ts.read_stock(reference / "sam/nsher"))))
    assert catch.verdict == "failed" and catch.finding.startswith("normality")


def test_a_parameter_at_a_bound_is_named(example_fit):
    model = example_fit.model
    model.theta.bound("itrans_rho", upper=-0.5)
    (check,) = checks.parameters_at_limits(assessment_of(model))
    assert check.verdict == "doubtful" and "itrans_rho" in check.finding


@pytest.mark.parametrize(
    ("rho", "used", "verdict"),
    [(0.19, 5, "passed"), (-0.19, 5, "doubtful"), (0.0, 4, "doubtful"), (0.31, 5, "failed"), (-0.23, 5, "failed")],
)
def test_mohns_rho(rho, used, verdict):
    assert checks.judged_rho("rho", rho, used, 5).verdict == verdict


@pytest.mark.parametrize(
    ("differences", "verdict"),
    [([0], "passed"), ([0, 30], "passed"), ([0, 1.2], "doubtful"), ([-0.5, 0], "failed"), ([], "doubtful")],
)
def test_other_optima(differences, verdict):
    assert checks.judged_optima(pd.DataFrame({"difference": differences, "starts": 4})).verdict == verdict


def test_a_better_optimum_that_is_unsound_only_casts_doubt():
    optima = pd.DataFrame({"difference": [-3, 0], "starts": [2, 6], "status": ["not-identified", "converged"]})
    check = checks.judged_optima(optima)
    assert check.verdict == "doubtful" and check.finding.startswith("6 of 8")


def test_the_smallest_p_allows_for_the_number_of_tests():
    verdicts = [checks.judged_residuals("", {"a": p, "b": 0.5, "c": 0.9}, "").verdict for p in (0.02, 0.01, 1e-4)]
    assert verdicts == ["passed", "doubtful", "failed"]


def test_the_banner_is_green_only_if_every_check_ran_and_passed():
    def overall(*verdicts):
        return checks.overall([Check("", Verdict(verdict), "", "", "") for verdict in verdicts])[0]

    assert overall("passed", "passed") == "passed"
    assert overall("passed", "not run") == "not run"
    assert overall("not run", "doubtful", "failed") == "failed"
