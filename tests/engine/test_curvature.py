"""The Hessian from one side serves only where it is as good as that from both."""

import pytest
import torch

import torchstock as ts
from tests.support.models import Level, level_series
from torchstock.engine.laplace import curvature

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def test_one_side_gives_the_standard_errors_of_both(monkeypatch):
    is_precise = curvature._is_precise
    verdicts = []
    monkeypatch.setattr(curvature, "_is_precise", lambda *given: verdicts.append(is_precise(*given)) or verdicts[-1])
    (one_sided,) = ts.fit(Level(level_series(12))).internal.batches
    assert torch.cat(verdicts).sum() >= 6

    monkeypatch.setattr(curvature, "_ONE_SIDED_ERROR", 0.0)
    (central,) = ts.fit(Level(level_series(12))).internal.batches
    for name in ("errors", "states_sd"):
        found, expected = (getattr(batch.estimates, name) for batch in (one_sided, central))
        torch.testing.assert_close(found, expected, rtol=5e-5, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("hessian", "expected"),
    [
        ([[4.0, 1.0], [1.0, 9.0]], True),
        ([[4.0, 1.0], [1.01, 9.0]], False),  # its two measurements disagree
        ([[1.0, 0.99999], [0.99999, 1.0]], False),  # a ridge magnifies every error
        ([[1.0, 2.0], [2.0, 1.0]], False),
        ([[4.0, 0.0], [0.0, 0.01]], False),  # a parameter may have run to a limit
        ([[4.0, torch.nan], [1.0, 9.0]], False),
    ],
)
def test_a_doubtful_hessian_is_not_taken_as_precise(hessian, expected):
    hessian = torch.tensor([hessian], dtype=torch.float64)
    steps = torch.full((1, 2), 1e-6, dtype=torch.float64)
    rounding = torch.tensor([1e-13], dtype=torch.float64)
    assert curvature._is_precise(hessian, steps > 0, rounding, steps).item() is expected
