import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.dense import gradient_of
from tests.support.operators import Counter
from tests.support.stocks import random_covariances, tiny_stock

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")

CONFIGS = [
    ts.SAMConfig(recruitment="ricker", fleets={"survey": ts.FleetConfig(correlation="ar", plus_group=True)}),
    ts.SAMConfig(
        recruitment="constant",
        fleets={"trawl": ts.FleetConfig(f_correlation="separable", correlation="unstructured")},
    ),
]


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize("members", [1, 30])
def test_no_tensor_is_made_without_a_device(config, members):
    stock = tiny_stock(aggregate=True, covariances=random_covariances([2003, 2004], 3))
    model = ts.SAM(stock, config).select([0] * members)
    expected = ts.fit(model, max_evaluations=4).nll
    with torch.device("meta"):
        np.testing.assert_array_equal(ts.fit(model, device="cpu", max_evaluations=4).nll, expected)
    assert np.isfinite(expected).all()


def test_standard_errors_simulation_and_studies_name_their_device(example_fit):
    with torch.device("meta"):
        again = ts.fit(example_fit.model, device="cpu")
        simulated = again.simulate(2, seed=1)
        covariance = again.covariance(("ssb", 2020), "itrans_rho")
        check = ts.studies.laplace_check(again, 100, seed=1, device="cpu")
        peels = ts.studies.retro(again, 1, device="cpu")
    np.testing.assert_allclose(again.series()["high"], example_fit.series()["high"], rtol=1e-5)
    assert simulated.observed.device.type == "cpu"
    assert np.isfinite([*covariance.to_numpy().ravel(), check.table["difference"][0], peels.table["rho"][0]]).all()


@pytest.mark.parametrize("sizes", [(2, 16), (32, 256)])
def test_operator_calls_and_synchronisations_do_not_grow_with_the_batch(sizes):
    model, counts = ts.SAM(tiny_stock()), []
    gradient_of(model)
    ts.fit(model, max_evaluations=1)
    for members in sizes:
        batch = model.select([0] * members)
        with Counter() as counter:
            ts.fit(batch, standard_errors=False, max_evaluations=3)
        counts.append((counter.calls, counter.synchronisations))
    assert counts[0] == counts[1]
    assert counts[0][1] > 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused():
    with pytest.raises(ts.InputError, match="no CUDA GPU"):
        ts.fit(ts.SAM(tiny_stock()), device="cuda")


@pytest.mark.cuda
def test_a_gpu_gives_the_cpu_s_numbers_and_its_fits_load_on_the_cpu(example_fit, tmp_path):
    replicates = example_fit.simulate(40, seed=1)
    on_cpu, on_gpu = (ts.fit(replicates, device=device) for device in ("cpu", "cuda"))
    on_gpu.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(ts.load(tmp_path / "fit.npz").nll, on_cpu.nll, atol=1e-5)
    np.testing.assert_allclose(on_gpu.series()["estimate"], on_cpu.series()["estimate"], rtol=1e-3)
