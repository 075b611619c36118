import pytest


def slow(*cases):
    """Cases of a parametrised test that only `make test-all` runs."""
    return [pytest.param(*(x if isinstance(x, tuple) else (x,)), marks=pytest.mark.slow) for x in cases]
