import numpy as np
import pytest
import torch
from helpers import SMALL, assert_same, core_hamiltonian, distorted

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.heads.folded import FoldedLinear, can_fold
from ncenter_torch.models import pieces
from ncenter_torch.orbitals.sparse import as_dense
from ncenter_torch.training import train

PASSING_ON = {"channels": [None, 60], "pair_channels": [None, 60], "pair_radial": [2, 1, 1]}


@pytest.mark.parametrize(
    "sizes",
    [
        {"nu": 1, "pair_nu": 0},
        {"nu": 1, "pair_nu": 1},
        {"nu": 1, "pair_nu": 2},
        {"nu": 2, "pair_nu": 1, "channels": [3, None], "pair_radial": None},
        {"nu": 2, "pair_nu": 2, "pair_channels": [2, 3], "pair_radial": [3, 2, 1], "lambda_max": [3, 1]},
        {"nu": 3, "pair_nu": 2, "lambda_max": 2},
        {"nu": 2, "pair_nu": 2, **PASSING_ON},
        {"nu": 3, "pair_nu": 2, "lambda_max": 2, **PASSING_ON},
    ],
    ids=str,
)
def test_the_folded_model_equals_the_plain_formula(sizes, monkeypatch):
    features = {**SMALL, "pair": {"cutoff": 3.5, "l_max": 0}, **sizes}
    theory = Theory("sto-3g" if (passes_on := PASSING_ON.items() <= sizes.items()) else "def2-svp")
    entries = [core_hamiltonian(distorted("H2O2", seed), theory) for seed in range(3)]
    model, rng = (
        train(entries, features=features, model={"frame": "bond", "regulariser": 1e-3}),
        np.random.default_rng(0),
    )
    for readout in model.head.readouts.values():
        readout.weight.data = torch.from_numpy(rng.normal(size=readout.weight.shape))
        readout.input_scale.fill_(1)
    assert can_fold(model.features, model.head)
    assert not passes_on or FoldedLinear(model.features, model.head).passed_on
    batch = model.batch([distorted("H2O2", 9, 0.4), distorted("H2O", 9)])
    with torch.no_grad():
        assert_same(FoldedLinear(model.features, model.head)(batch), model(batch))
    (whole,) = model.values([atoms := distorted("H2O2", 9, 0.4)])
    monkeypatch.setattr(pieces, "FLOATS_PER_PIECE", 1)
    in_pieces = pieces.sparse_values(model, model.layout, model.batch([atoms]))
    np.testing.assert_allclose(as_dense(in_pieces), whole, rtol=0, atol=1e-10 * abs(whole).max())
