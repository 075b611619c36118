"""Independent groups of states, and chains of equal links, against dense algebra."""

import pytest
import torch

from torchstock.engine.linalg import chains
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.structures import structure_for

TIMES, GROUPS = 7, ([0, 2, 3], [1, 4], [5, 6])


def separate_matrices(members):
    generator = torch.Generator().manual_seed(0)
    group = torch.tensor([next(n for n, own in enumerate(GROUPS) if state in own) for state in range(7)]).repeat(TIMES)
    time = torch.arange(TIMES).repeat_interleave(7)
    pattern = (group[:, None] == group) & ((time[:, None] - time).abs() <= 1)
    noise = torch.randn(members, 49, 49, dtype=torch.float64, generator=generator) * pattern
    return noise + noise.mT + 20 * torch.eye(49), Layout(TIMES, 7, *pattern.nonzero().T)


@pytest.mark.parametrize("members", [2, 30])
def test_independent_groups_are_factored_in_their_own_bands(members):
    matrices, layout = separate_matrices(members)
    assert [(part.layout.width, part.layout.bandwidth) for part in layout.parts] == [(2, 3), (3, 5)]
    entries = torch.nn.functional.pad(matrices[:, layout.rows, layout.columns], (0, 1)).T.contiguous()
    factor, inverse = structure_for(layout, members, entries.device).of(layout, entries), matrices.inverse()
    vector = torch.linspace(-1, 2, 49, dtype=torch.float64)[:, None].repeat(1, members)
    torch.testing.assert_close(factor.log_determinant(), matrices.logdet())
    torch.testing.assert_close(factor.solve(vector).T, inverse @ vector[:, 0])
    torch.testing.assert_close(factor.selected_inverse().T, inverse[:, layout.rows, layout.columns])
    root = factor.select(torch.ones(49, dtype=torch.long)).sample(torch.eye(49, dtype=torch.float64))
    torch.testing.assert_close(root @ root.T, inverse[1])


def dense_chain(link, count):
    precision = torch.eye(3 * (count + 1), dtype=torch.float64)
    for first in range(0, 3 * count, 3):
        precision[first : first + 6, first : first + 6] += link
    return precision


@pytest.fixture
def link():
    root = torch.randn(6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return root @ root.T


def test_a_tail_of_any_length(link):
    counts = torch.tensor([0, 1, 2, 7, 13])
    found = chains.tail(link[None], counts, 13)
    for member, count in enumerate(counts.tolist()):
        dense = dense_chain(link, count)
        torch.testing.assert_close(found.precision[member] + torch.eye(3), dense.inverse()[:3, :3].inverse())
        torch.testing.assert_close(chains.whole_log_determinant(found)[member], dense.logdet())


def test_draws_of_a_chain_have_its_covariance(link):
    last = chains.tail(link[None], torch.tensor([5]), 5).precision
    linked = torch.tensor([[0.0, 1, 1]], dtype=torch.float64)
    root = chains.draw(link[None], linked, last, torch.eye(12, dtype=torch.float64).view(12, 4, 3)).flatten(1)
    expected = torch.block_diag(torch.eye(3), dense_chain(link, 7).inverse()[:9, :9])
    torch.testing.assert_close(root.T @ root, expected)
