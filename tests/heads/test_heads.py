import numpy as np
import pytest
import torch
from helpers import assert_same, distorted

from ncenter_torch.features import NCenterFeatures, all_keys
from ncenter_torch.heads import KernelHead, LinearHead
from ncenter_torch.heads.frames import make_frame
from ncenter_torch.heads.selection import Reservoir, farthest_points
from ncenter_torch.structures import Batch
from ncenter_torch.symmetry import BlockKey, Irrep
from ncenter_torch.training import fit_closed_form

DENSITY = {"cutoff": 4.0, "n_max": 2, "l_max": 2}


@pytest.fixture(scope="module")
def batch():
    return Batch.from_structures([distorted("H2O2", seed, 0.2) for seed in range(150)], 4.0)


@pytest.mark.parametrize("name", ["lab", "bond", "fixed"])
def test_frames_lose_nothing(batch, name):
    features, frame = NCenterFeatures(all_keys([1, 8], 2), DENSITY), make_frame(name, 2)
    blocks = features(batch)
    rotations = frame.rotations(blocks, batch)
    assert_same(frame.merge(frame.split(blocks, rotations), dict(sorted(features.channels.items())), rotations), blocks)


def test_the_bond_frame_spans_the_products_with_all_harmonics_of_the_bond(batch):
    """Each of the paper's pair features is a linear model in the bond frame, given its radial function."""
    paper = NCenterFeatures(all_keys([1, 8], 2), DENSITY, {"l_max": 4, "n_max": 1, "width": 0.3})
    radial = NCenterFeatures(all_keys([1, 8], 2), DENSITY, {"l_max": 0, "n_max": 1, "width": 0.3})
    paper.expansion.radial.table.copy_(radial.expansion.radial.table)  # the same function for every l
    head = LinearHead(radial.channels, paper.channels, 4.0, frame="bond")
    rotations = head.rotations(batch)
    design, targets = head.design(radial(batch), batch, rotations), head.frame.split(paper(batch), rotations)
    for sector in (sector for sector in targets if len(sector.elements) == 2):
        x, y = design[sector].flatten(0, 1).numpy(), targets[sector].flatten(0, 1).numpy()
        assert len(x) > 2 * x.shape[1]
        np.testing.assert_allclose(x @ np.linalg.lstsq(x, y, rcond=1e-14)[0], y, atol=1e-9)


def test_kernel_is_the_linear_one_times_a_polynomial_of_the_symmetric_invariants(batch):
    features = NCenterFeatures(all_keys([1, 8], 1), DENSITY)
    key, scalar = BlockKey((8, 8), -1, Irrep(1)), BlockKey((8, 8), 1, Irrep(0))
    head, blocks = KernelHead(features.channels, {key: 1}, 4.0, (1.0, 0.5, 0.25), n_active=150), features(batch)
    head.choose_points([(head.frame.split(blocks, {}), {(8, 8): torch.arange(150.0)})])
    (kernel,) = head.design(blocks, batch, {}).values()

    order = torch.cdist(head.active["O-O antisym 1+"].points.flatten(1), blocks[key].flatten(1)).argmin(dim=1)
    x, x0 = blocks[key], blocks[scalar][:, 0] - blocks[scalar][:, 0].mean(dim=0)
    k0 = x0 @ x0[order].T / x0.square().sum(dim=1).mean()
    linear = torch.einsum("amq,bnq->ambn", x, x[order]) / x.square().sum(dim=2).mean()
    torch.testing.assert_close(kernel, (linear * (1 + 0.5 * k0 + 0.25 * k0**2)[:, None, :, None]).flatten(2))


@pytest.mark.parametrize("zeta", [(1.0,), (1.0, 0.2)])
def test_an_exact_linear_term_learns_a_linear_target_that_three_points_cannot_span(batch, zeta):
    features, key = NCenterFeatures(all_keys([1, 8], 1), DENSITY), BlockKey((8, 1), 0, Irrep(1))
    blocks, errors = features(batch), {}
    target = blocks[key] @ torch.from_numpy(np.random.default_rng(0).normal(size=(features.channels[key], 1)))
    for term in ("exact", "sparse"):
        head = KernelHead(features.channels, {key: 1}, 4.0, zeta, n_active=3, linear_term=term, regulariser=1e-12)
        fit_closed_form(head, [(blocks, batch, {key: target})])
        errors[term] = (head(blocks, batch)[key] - target).norm() / target.norm()
    assert errors["exact"] < 1e-4 < 1e-2 < errors["sparse"]


def test_a_constant_invariant_does_not_drown_the_others_in_a_whitened_kernel():
    key = BlockKey((1,), 0, Irrep(0))
    values = torch.from_numpy(np.column_stack([np.ones(50), np.random.default_rng(0).normal(size=(50, 3))]))[:, None]
    head = KernelHead({key: 4}, {key: 1}, 4.0, zeta=[1.0], n_active=50, whiten=1.0)
    (sector,) = head.n_outputs
    head.choose_points([({sector: values}, {(1,): torch.arange(50.0)})])
    assert torch.linalg.svdvals(head.columns({sector: values}, [sector])[sector][:, 0])[3] > 1


def test_farthest_points_on_a_line():
    assert farthest_points(torch.tensor([[0.0], [1], [4], [9], [10], [10]]), 3) == [0, 4, 2]


def test_farthest_points_are_distinct_when_all_are_equal():
    assert sorted(farthest_points(torch.ones(5, 2), 4)) == [0, 1, 2, 3]


def test_reservoir_keeps_the_rows_with_the_lowest_tickets():
    reservoir, tickets = Reservoir(400), torch.randperm(10_000, generator=torch.Generator().manual_seed(0))
    for part in tickets.split(70):
        reservoir.add(part, {"row": -part})
    assert reservoir.samples()[1]["row"].tolist() == list(range(0, -400, -1))
