"""Whether all blocks of an overlap belong to the atoms that they are said to."""

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.sparse import BlockMatrix, pair_vectors
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.symmetry.harmonics import SphericalHarmonics

TOLERANCE = 3e-3
"""What rounding, and a code's integration grid, may do to an overlap."""

SLOPE = 20.0
"""An overlap changes by less than this times its size for each Å."""


def require_two_center(overlap: BlockMatrix, atoms: Atoms) -> None:
    """Refuse an overlap that is not of the form ⟨S_ij; Q; λμ⟩ = f_Q(r_ij) Y_λμ(r̂_ij), with smooth functions f."""
    counts = np.zeros(len(atoms))
    for kind, pairs in overlap.pairs.items():
        vectors = torch.from_numpy(pair_vectors(pairs, atoms))
        np.add.at(counts, pairs[_misfits(overlap, kind, vectors).numpy(), :2].ravel(), 1)
    if counts.any():
        atom = int(counts.argmax())
        raise InputError(
            f"its overlap does not fit its positions, above all that of atom {atom} ({atoms.symbols[atom]}, counted "
            "from 0). Have atoms been reordered, moved or wrapped into the cell since the blocks were computed?"
        )


def _misfits(overlap: BlockMatrix, kind: Elements, vectors: Tensor) -> Tensor:
    """Say for each block of a kind whether it is wrong."""
    values = overlap.values[kind].flatten(1)
    if len(kind) == 1:
        return (values - values.median(dim=0).values).abs().amax(dim=1) > TOLERANCE
    blocks = MatrixBlocks(overlap.basis, [kind]).couple({kind: overlap.values[kind] / 2**0.5})
    harmonics = SphericalHarmonics(max(key.irrep.lam for key in blocks))(vectors)
    wrong, radial = torch.zeros(len(values), dtype=torch.bool), []
    for key, coupled in blocks.items():
        axis = torch.nn.functional.normalize(harmonics[key.irrep.lam], dim=1)[:, :, None] * (key.irrep.sigma > 0)
        radial.append((axis * coupled).sum(dim=1))
        wrong |= (coupled - axis * radial[-1][:, None]).abs().amax(dim=(1, 2)) > TOLERANCE
    lengths, order = vectors.norm(dim=1).sort()
    functions = torch.cat(radial, dim=1)[order]
    sizes = functions.abs().amax(dim=1)
    allowed = TOLERANCE + SLOPE * lengths.diff() * torch.maximum(sizes[1:], sizes[:-1])
    jumps = functions.diff(dim=0).abs().amax(dim=1) > allowed
    rises = sizes[1:] > 30 * sizes.cummin(dim=0).values[:-1] + 10 * TOLERANCE  # a large block far beyond the small ones
    wrong[order[1:][jumps | (rises & (lengths[1:] > 3))]] = True
    return wrong
