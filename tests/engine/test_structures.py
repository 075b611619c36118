from itertools import product

import pytest
import torch

import torchstock as ts
from torchstock.engine.linalg.banded import BandedFactor
from torchstock.engine.linalg.blocks import BlockFactor
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.tridiagonal import TridiagonalFactor

SHAPES = [(1, 5, 0), (2, 3, 1), (7, 1, 1), (8, 3, 1), (13, 2, 3), (16, 2, 2), (9, 2, 8), (33, 4, 1)]


def random_matrices(times, width, lag, members=3):
    generator, size = torch.Generator().manual_seed(times), times * width
    time = torch.arange(size) // width
    pattern = ((time[:, None] - time).abs() <= lag) & (torch.rand(size, size, generator=generator) < 0.6)
    pattern[lag * width, 0] = True
    half = torch.randn(members, size, size, generator=generator, dtype=torch.float64) * pattern.tril()
    matrix = half + half.mT
    matrix += torch.diag_embed(matrix.abs().sum(2) + 0.1)
    layout = Layout(times, width, *pattern.tril().nonzero().T)
    return layout, matrix


def entries_of(layout, matrix):
    return torch.nn.functional.pad(matrix[:, layout.rows, layout.columns], (0, 1)).T.contiguous()


@pytest.mark.parametrize(
    ("structure", "shape"),
    [*product([BlockFactor, BandedFactor], SHAPES), *((TridiagonalFactor, (x, 1, 1)) for x in (3, 4, 7, 8, 22, 33))],
)
def test_every_operation_agrees_with_dense_algebra(structure, shape):
    layout, matrix = random_matrices(*shape)
    factor, inverse = structure.of(layout, entries_of(layout, matrix)), matrix.inverse()
    vector = torch.linspace(-1, 2, layout.size * 3, dtype=torch.float64).view(-1, 3)
    assert factor.positive.all()
    torch.testing.assert_close(factor.log_determinant(), matrix.logdet())
    torch.testing.assert_close(factor.solve(vector).T, torch.linalg.solve(matrix, vector.T))
    torch.testing.assert_close(factor.selected_inverse(), entries_of(layout, inverse)[:-1])
    root = factor.select(torch.ones(layout.size, dtype=torch.long)).sample(torch.eye(layout.size, dtype=torch.float64))
    torch.testing.assert_close(root @ root.T, inverse[1])


@pytest.mark.parametrize("structure", [BlockFactor, BandedFactor, TridiagonalFactor])
@pytest.mark.parametrize("fault", [-5.0, torch.nan])
def test_a_matrix_without_a_factor_is_flagged_and_spoils_no_other(structure, fault):
    layout, matrix = random_matrices(24, 1, 1)
    matrix[1, 10, 10] = fault
    factor = structure.of(layout, entries_of(layout, matrix))
    assert factor.positive.tolist() == [True, False, True]
    torch.testing.assert_close(factor.log_determinant()[::2], matrix[::2].logdet())


def test_blocks_widen_to_the_longest_lag_and_become_dense():
    shapes = [random_matrices(12, 2, lag)[0] for lag in (1, 3, 11)]
    assert [(layout.blocks, layout.block_size) for layout in shapes] == [(12, 2), (4, 6), (1, 24)]


def test_a_hessian_past_the_limit_is_refused():
    with pytest.raises(ts.InputError, match="past the limit"):
        Layout(20_000, 1, torch.tensor([19_999]), torch.tensor([0]))
