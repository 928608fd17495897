"""featomic is an independent implementation of the density and of the ν=1 pair features."""

import numpy as np
import pytest
import torch
from helpers import distorted

from ncenter_torch.features import AddCenter, Density
from ncenter_torch.structures import Batch
from ncenter_torch.symmetry import Irrep

featomic = pytest.importorskip("featomic")
ELEMENTS, N_MAX, L_MAX = [1, 6, 8], 5, 3


def hyperparameters(scaling=None):
    return {
        "cutoff": {"radius": 3.2, "smoothing": {"type": "ShiftedCosine", "width": 0.5}},
        "density": {"type": "Gaussian", "width": 0.3, **({"scaling": scaling} if scaling else {})},
        "basis": {
            "type": "TensorProduct",
            "max_angular": L_MAX,
            "radial": {"type": "Gto", "max_radial": N_MAX - 1},
            "spline_accuracy": 1e-10,
        },
    }


@pytest.mark.parametrize("scaled", [False, True])
def test_density_coefficients(scaled):
    structures = [distorted("CH3CH2OH", 0), distorted("H2O", 1)]
    scaling = {"type": "Willatt2018", "scale": 2.0, "rate": 1.0, "exponent": 3} if scaled else None
    theirs = featomic.SphericalExpansion(**hyperparameters(scaling)).compute(structures)
    settings = {"scaling_radius": 2.0, "scaling_exponent": 3} if scaled else {}
    ours = Density(ELEMENTS, cutoff=3.2, n_max=N_MAX, l_max=L_MAX, **settings)(Batch.from_structures(structures, 3.2))
    assert len(theirs) == 36
    for key, block in theirs.items():
        rows = 9 * block.samples["system"] + block.samples["atom"]
        values = ours[Irrep(key["o3_lambda"])].unflatten(-1, (3, N_MAX))[rows, :, ELEMENTS.index(key["neighbor_type"])]
        np.testing.assert_allclose(values, block.values, atol=1e-7)


def test_pair_features_up_to_the_sign_of_each_path():
    from featomic.clebsch_gordan import EquivariantPowerSpectrumByPair

    atoms = distorted("CH3OH", 0)
    calculators = (
        featomic.SphericalExpansion(**hyperparameters()),
        featomic.SphericalExpansionByPair(**hyperparameters()),
    )
    theirs = EquivariantPowerSpectrumByPair(*calculators, ELEMENTS).compute(atoms, neighbors_to_properties=True)

    batch, density = Batch.from_structures([atoms], 3.2), Density(ELEMENTS, cutoff=3.2, n_max=N_MAX, l_max=L_MAX)
    layer = AddCenter(density.channels, density.expansion.channels)
    ours = layer(density(batch), density.expansion(batch.vectors(batch.neighbours)), batch.neighbours.atoms[:, 0])
    row_of = {tuple(pair): row for row, pair in enumerate(batch.neighbours.atoms.tolist())}

    compared = set()
    for key, block in theirs.items():
        irrep, columns = Irrep(key["o3_lambda"], key["o3_sigma"]), block.properties
        pairs = list(zip(block.samples["first_atom"], block.samples["second_atom"], strict=True))
        distinct = [k for k, (i, j) in enumerate(pairs) if i != j]
        paths = [(a.lam, b.lam) for a, b, out in layer.paths if out == irrep]
        values = ours[irrep][[row_of[pairs[k]] for k in distinct]].unflatten(-1, (len(paths), 3, N_MAX, N_MAX))
        for l1, l2 in set(zip(columns["l_1"], columns["l_2"], strict=True)) if distinct else ():
            own = (columns["l_1"] == l1) & (columns["l_2"] == l2)
            slots = np.searchsorted(ELEMENTS, columns["neighbor_1_type"][own])
            actual = values[:, :, paths.index((l1, l2)), slots, columns["n_1"][own], columns["n_2"][own]]
            expected = torch.from_numpy(np.array(block.values[distinct][..., own]))
            np.testing.assert_allclose(actual * (actual * expected).sum().sign(), expected, atol=1e-7)
            compared.add((l1, l2, irrep))
    assert compared == {(a.lam, b.lam, out) for a, b, out in layer.paths if a.lam <= b.lam}
