"""The machine code of a step against torch's operators, and those against a sum over the flows."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.models.gadget.test_processes import FIRST, WEIGHTS, fleet, model_of, stock
from tests.support.stocks import EXAMPLES
from torchstock import gadget
from torchstock.engine.fused import flows as fused
from torchstock.engine.fused.machine import Machine
from torchstock.engine.laplace.backends import using_backend
from torchstock.gadget.files.formulas import parse
from torchstock.gadget.model import flows
from torchstock.gadget.model.values import Switches, Values

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
machine_with = cache(Machine)


def problem(ages, lengths, jumps, kinds):
    """Three members in two areas. Some cells are empty, and some have numbers but no weight to speak of."""
    random = np.random.default_rng(lengths)
    fish = random.random((3, 2, 2, ages, lengths))
    fish[0, 0, :, 0] = 0
    fish[0, 1] *= np.array([1e-15, 1e-25])[:, None, None]
    bands = random.random((3, 2, kinds, jumps, lengths)) * (np.arange(lengths) >= np.arange(jumps)[:, None])
    bands[0, 1, 1] *= 1e-10
    arrays = [fish, random.random((3, 2, lengths)), random.random((3, 2, ages)), bands]
    old_enough = torch.arange(ages).clamp(max=1).double() if kinds > 2 else None
    return [torch.tensor(each, requires_grad=True) for each in arrays], old_enough


def results(flow, tensors, old_enough):
    """The outputs, and the derivatives of a random sum of them."""
    *rest, bands = tensors
    can_be = torch.arange(bands.shape[4]) >= torch.arange(bands.shape[3])[:, None]
    outputs = torch.stack(list(flow(*rest, flow.prepared(bands * can_be), old_enough)))
    weights = torch.tensor(np.random.default_rng(0).normal(size=outputs.shape))
    return [outputs.detach().transpose(0, 1), *torch.autograd.grad(outputs, tensors, weights)]


@pytest.mark.parametrize("kinds", [3, 5])
def test_the_matrices_move_each_flow_to_its_length(kinds):
    tensors, old_enough = problem(3, 6, 4, kinds)
    fish, uneaten, surviving, bands = (each.detach().numpy()[2, 1] for each in tensors)
    numbers, biomass, maturing = np.zeros((3, 3, 6))
    for age, origin, jump in product(range(3), range(6), range(4)):
        if (reached := origin + jump) < 6:
            count, weight = fish[:, age, origin] * uneaten[origin] * surviving[age]
            share, gain, *mature = bands[:, jump, reached]
            numbers[age, reached] += count * share
            biomass[age, reached] += weight * share + count * gain
            maturing[age, reached] += count * mature[age if kinds > 3 else 0] * (age > 0)
    stayers, leavers = results(flows.MatrixFlow(), tensors, old_enough)[0][2, :, 1]
    np.testing.assert_allclose(leavers, [maturing, biomass * maturing / numbers], rtol=1e-12)
    np.testing.assert_allclose(stayers + leavers, [numbers, biomass], rtol=1e-12)


@pytest.mark.parametrize("lanes", [4, 8])
@pytest.mark.parametrize("sizes", [(1, 1, 2, 2), (3, 7, 8, 3), (4, 16, 9, 6), (2, 21, 5, 2), (1, 9, 3, 3)], ids=str)
def test_the_kernel_gives_torchs_values_and_derivatives(monkeypatch, lanes, sizes):
    monkeypatch.setattr(fused, "machine", lambda: machine_with(lanes))
    tensors, old_enough = problem(*sizes)
    kernel = flows.flow_for(tensors[0], sizes[3], sizes[2])
    assert isinstance(kernel, fused.FusedFlow)
    for mature in (old_enough, None):
        expected = results(flows.MatrixFlow(), tensors, mature)
        for ours, theirs in zip(results(kernel, tensors, mature), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("spoilt", range(4))
def test_a_member_with_nan_spoils_no_other(spoilt):
    tensors, old_enough = problem(3, 11, 6, 3)
    kernel = flows.flow_for(tensors[0], 3, 6)
    expected = results(kernel, tensors, old_enough)
    tensors[spoilt].data[1] = torch.nan
    for ours, theirs in zip(results(kernel, tensors, old_enough), expected, strict=True):
        assert torch.equal(ours[::2], theirs[::2])


def test_the_kernel_refuses_tensors_that_it_would_misread():
    (fish, uneaten, surviving, bands), old_enough = problem(3, 11, 6, 3)
    kernel = flows.flow_for(fish, 3, 6)
    right = [fish, uneaten, surviving, kernel.prepared(bands), old_enough]
    for place, tensor in enumerate(right):
        for wrong in (tensor[:1], tensor.float()):
            with pytest.raises(ValueError, match="shapes"):
                kernel(*right[:place], wrong, *right[place + 1 :])


@pytest.fixture(scope="module")
def cod():
    return ts.Gadget(replace(ts.read_gadget(EXAMPLES / "simulated_gadget"), last=(2013, 4)))


def total_at(model, values):
    return sum(model.terms(model.theta.unpack(values))).sum()


def test_second_derivatives_are_the_same_on_both_back_ends(cod):
    def along_a_line():
        values = cod.theta.values.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(total_at(cod, values), values, create_graph=True)
        return torch.autograd.grad(gradient, values, values.detach())[0]

    with using_backend("torch"):
        expected = along_a_line()
    assert expected.count_nonzero() > 5
    np.testing.assert_allclose(along_a_line(), expected, rtol=1e-8, atol=1e-12)  # one is 0 but for rounding


def test_torchs_transforms_give_the_same_gradient(cod):
    values = cod.theta.values.detach().requires_grad_()
    (expected,) = torch.autograd.grad(total_at(cod, values), values)
    np.testing.assert_allclose(
        torch.func.grad(lambda x: total_at(cod, x))(values.detach()), expected, rtol=1e-9, atol=1e-12
    )
    batched = torch.autograd.functional.jacobian(lambda x: total_at(cod, x), values, vectorize=True)
    np.testing.assert_allclose(batched, expected, rtol=1e-9, atol=1e-12)


def test_without_machine_code_torch_serves_unless_the_kernels_are_demanded(cod, monkeypatch):
    def forbidden():
        raise OSError("this system runs no new code")

    expected = cod().item()
    monkeypatch.setattr(fused, "machine", forbidden)
    with pytest.warns(ts.TorchstockWarning, match="runs no new code"):
        assert cod().item() == pytest.approx(expected, rel=1e-12)
    with using_backend("fused"), pytest.raises(ts.InputError, match="runs no new code"):
        cod()


def test_formulas_of_one_form_keep_their_own_switches_and_numbers():
    formulas = ["(* 2 #a)", "(exp #b)", "(* 3 #b)", "7", "(* 2 (+ #a 1))", "#b", "(* 2 #b)", "#a", "(* 2 (+ #a 5))"]
    a, b = torch.tensor([[1.0, 2.0], [0.5, -1.0]], dtype=torch.float64)
    found = Values([parse(each) for each in formulas], (3, 3))(Switches({"a": a, "b": b}, a))
    expected = [2 * a, b.exp(), 3 * b, torch.full_like(a, 7), 2 * (a + 1), b, 2 * b, a, 2 * (a + 5)]
    assert torch.equal(found.flatten(1), torch.stack(expected, 1))


def test_understocking_is_found_in_any_step_and_member():
    boats = fleet("totalfleet", "(* 1e6 #m)")
    late = replace(boats, amounts=boats.amounts.assign(step=2))
    fish = replace(stock(), natural_mortality=[0.0] * 3)
    model = model_of(fish, fleets=[late], components=[gadget.Component("short", "understocking", 1.0)])
    batch = model.replace({"theta.values": torch.tensor([[0.0], [0.5]], dtype=torch.float64)})
    batch().sum().backward()
    lacking = 5e5 - 0.95 * FIRST @ WEIGHTS
    np.testing.assert_allclose(batch().detach(), [0, lacking**2])
    np.testing.assert_allclose(batch.theta.values.grad[:, 0], [0, 2e6 * lacking])


def test_a_large_batch_gives_each_member_its_own_total_and_gradient(cod):
    """Its likelihood gathers the steps in another way than a small one's."""
    found = []
    for members in (1, 200):
        batch = cod.select([0] * members)
        totals = batch()
        found.append(torch.cat([totals[-1:].detach(), torch.autograd.grad(totals.sum(), batch.theta.values)[0][-1]]))
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-12)
