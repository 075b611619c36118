"""Anything that takes many refits or evaluations of a fitted model. Each works for every model family."""

from torchstock.studies.bootstrapping import bootstrap
from torchstock.studies.comparison import compare, ellipse
from torchstock.studies.importance import laplace_check
from torchstock.studies.jittering import jitter
from torchstock.studies.one_step import residuals
from torchstock.studies.peeling import leave_out, retro
from torchstock.studies.process_errors import process_residuals
from torchstock.studies.profiling import profile
from torchstock.studies.sampling import mcmc
from torchstock.studies.searching import search
from torchstock.studies.simulation import crosstest, selftest
from torchstock.studies.study import Study
from torchstock.studies.sweeping import sweep

__all__ = [
    "Study",
    "bootstrap",
    "compare",
    "crosstest",
    "ellipse",
    "jitter",
    "laplace_check",
    "leave_out",
    "mcmc",
    "process_residuals",
    "profile",
    "residuals",
    "retro",
    "search",
    "selftest",
    "sweep",
]
