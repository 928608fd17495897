"""Bringing the labels of crystals to one zero of energy, since H + cS is the same physics for any c.

The constants are those with which a small linear model fits all labels best. That is one linear problem,

    min over w and c of   Σ_s |X_s w − (H_s − c_s S_s)|² + α |w|²,

so adding c' S to a label adds exactly c' to its constant, and changes nothing else.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.dataset import name_of
from ncenter_torch.errors import about
from ncenter_torch.evaluation.crystals import natural_zero
from ncenter_torch.heads.frames import Sector
from ncenter_torch.models.layouts import StackedBlocks
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.structures.cutoff import envelope
from ncenter_torch.training import ranks
from ncenter_torch.training.progress import track

PAIR_CUTOFF = 4.0
FEATURES = {
    "density": {"cutoff": 5.0, "width": 0.3, "n_max": 6, "l_max": 3, "scaling_radius": 2.0},
    "channels": [8, 30],
    "pair_channels": [6],
    "pair_radial": [10, 5],
}
PENALTY = 1e-8
N_SAMPLES = 40
"""The small model's contractions are fitted to about this many structures."""


def align(model: MatrixModel, dataset: Sequence[ElectronicStructure], structures: list[Atoms]) -> np.ndarray:
    """Return the constant to take off each label, and give the model its `energy_zero`.

    Molecules keep their zero, and draw the crystals to it. Without any, the median crystal keeps its own.
    """
    is_free, constants = np.array([atoms.pbc.any() for atoms in structures]), np.zeros(len(structures))
    if not (model.with_overlap and model.zero == "free" and is_free.any()):
        return constants
    if len(structures) > 1:
        matrix, vector = _equations(_small_model(model, structures), dataset, structures)
        constants[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], vector[is_free])
        constants -= np.median(constants) if is_free.all() else 0
    smallest = min(np.flatnonzero(is_free).tolist(), key=lambda index: len(structures[index]))
    model.set_energy_zero(ranks.gather(round(natural_zero(dataset[smallest]) - constants[smallest], 7))[0])
    return constants


def _small_model(model: MatrixModel, structures: list[Atoms]) -> MatrixModel:
    pair = {"cutoff": min(PAIR_CUTOFF, model.features.pair_cutoff), "width": 0.5, "n_max": 10, "l_max": 0}
    kept = {key: value for key, value in model.settings.items() if key not in ("fields", "energy_zero")}
    kept |= {"features": FEATURES | {"pair": pair}, "head": {"frame": "bond"}}
    small, indices = MatrixModel(**kept), range(len(structures))
    of_each_kind = {tuple(np.unique(model.as_seen(structures[index]).numbers)): index for index in indices}
    sample = ranks.share({*indices[:: len(indices) // N_SAMPLES + 1], *of_each_kind.values()})
    small.features.fit([small.geometry([structures[index]]) for index in sample], gather=ranks.gather)
    ranks.copy_first(small.state_dict().values())
    return small


@torch.no_grad()
def _equations(
    model: MatrixModel, dataset: Sequence[ElectronicStructure], structures: list[Atoms]
) -> tuple[np.ndarray, np.ndarray]:
    """Return M and v of M c = v, which is what remains when the weights are eliminated."""
    moments: dict[Sector, Tensor] = {}  # Xᵀ [X | H]
    crossed: dict[Sector, dict[int, Tensor]] = defaultdict(dict)  # Xᵀ S of each structure
    products = torch.zeros(2, len(structures), dtype=torch.float64)  # S·S and S·H
    for index in track(ranks.share(range(len(structures))), "Aligning the zeros of energy"):
        with about(name_of(dataset, index)):
            for sector, x, h, s in _rows(model, dataset[index], structures[index]):
                moments[sector] = moments.get(sector, 0) + x.T @ torch.cat([x, h], dim=1)
                crossed[sector][index] = x.T @ s
                products[:, index] += torch.stack([s * s, s * h]).sum(dim=(1, 2))
    by_rank = ranks.gather((moments, dict(crossed), products))
    squares, vector = torch.stack([own for _, _, own in by_rank]).sum(dim=0)
    matrix = squares.diag()
    for sector in sorted({sector for own, _, _ in by_rank for sector in own}, key=str):
        total = torch.stack([own[sector] for own, _, _ in by_rank if sector in own]).sum(dim=0)
        columns = {index: x for _, own, _ in by_rank for index, x in own.get(sector, {}).items()}
        gram, fitted = total.tensor_split([len(total)], dim=1)
        penalty = PENALTY * (gram.trace() + 1e-6) * torch.eye(len(gram))
        inverse = torch.linalg.inv(torch.linalg.cholesky(gram + penalty))
        rows, indices = (inverse @ torch.stack(list(columns.values()))).flatten(1), torch.tensor(list(columns))
        matrix[indices[:, None], indices] -= rows @ rows.T
        vector[indices] -= rows @ (inverse @ fitted).flatten()
    return matrix.numpy(), vector.numpy()


def _rows(
    model: MatrixModel, entry: ElectronicStructure, atoms: Atoms
) -> Iterator[tuple[Sector, Tensor, Tensor, Tensor]]:
    """Yield X, H and S of the invariant sectors, each as (sample, column). Like X, the labels fade at the cutoff."""
    batch, head, layout = model.geometry([atoms]), model.head.closed_form, model.layout
    assert head is not None and isinstance(layout, StackedBlocks)
    rotations, blocks = head.rotations(batch), layout.to_blocks([model.label(entry.to("fock"), None)], batch)
    hamiltonian, *_, overlap = (head.frame.split(part, rotations) for part in layout.parts(blocks))
    for sector, design in head.design(model.features(batch), batch, rotations).items():
        if sector.invariant:
            fading = envelope(batch.points(batch.tuples[sector.elements]), head.cutoff)
            yield sector, design[:, 0], (fading * hamiltonian[sector])[:, 0], (fading * overlap[sector])[:, 0]
