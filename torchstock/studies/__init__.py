"""Anything that takes many refits or evaluations of a fitted model. docs/studies.md says which takes which model."""

from torchstock.studies._bootstrap import bootstrap
from torchstock.studies._checklist import checklist
from torchstock.studies._compare import compare, ellipse
from torchstock.studies._hindcast import hindcast
from torchstock.studies._jitter import jitter
from torchstock.studies._laplace_check import laplace_check
from torchstock.studies._mcmc import mcmc
from torchstock.studies._process_residuals import process_residuals
from torchstock.studies._profile import profile
from torchstock.studies._residuals import residuals
from torchstock.studies._retro import leave_out, retro
from torchstock.studies._scenarios import scenarios
from torchstock.studies._search import search
from torchstock.studies._selftest import crosstest, selftest
from torchstock.studies._sweep import sweep
from torchstock.studies.study import Study

__all__ = [
    "Study",
    "bootstrap",
    "checklist",
    "compare",
    "crosstest",
    "ellipse",
    "hindcast",
    "jitter",
    "laplace_check",
    "leave_out",
    "mcmc",
    "process_residuals",
    "profile",
    "residuals",
    "retro",
    "scenarios",
    "search",
    "selftest",
    "sweep",
]
