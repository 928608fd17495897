"""The matrices that one head gives: a single one, one for each spin, or a Hamiltonian and its overlap."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ncenter_torch.chemistry.checks import is_magnetic
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.models.sublattices import is_reversed
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix, mean_of_stack, stack
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks, Elements


class SingleBlocks(MatrixBlocks):
    """One matrix."""

    n_centers = 2

    def label(self, reference: ElectronicStructure, baseline: np.ndarray | None) -> Matrix:
        """Return what the head should give for a reference, as `to_blocks` takes it."""
        return reference.stored if baseline is None else reference.matrix - baseline

    def matrices(self, values: Matrix, atoms: Atoms, target: str) -> tuple[Matrix, Matrix | None]:
        """Undo `label` but for the baseline. Return the target's matrix, and the overlap if that is predicted."""
        return values, None


class StackedBlocks(nn.Module):
    """The same for a stack (H, S). A block's channels are those of H − zero · S, and then those of S."""

    n_centers = 2

    def __init__(self, basis: Basis, kinds: Iterable[Elements]) -> None:
        super().__init__()
        self.basis, self.single, self.zero = basis, MatrixBlocks(basis, kinds), 0.0
        self.channels = {key: len(self.mixing) * count for key, count in self.single.channels.items()}

    @property
    def mixing(self) -> np.ndarray:
        """The matrices that the head gives, as combinations of those in the stack."""
        return np.array([[1.0, -self.zero], [0, 1]])

    def label(self, reference: ElectronicStructure, baseline: np.ndarray | None) -> Matrix:
        repeats = (len(self.mixing) - 1) // (1 if reference.stored.ndim == 2 else 2)
        if reference.is_sparse:
            spins = reference.sparse.unstacked()[:: -1 if is_reversed(reference.atoms) else 1]
            return stack([*spins * repeats, reference.sparse_overlap])
        return np.stack([*[reference.matrix] * repeats, reference.overlap])

    def matrices(self, values: Matrix, atoms: Atoms, target: str) -> tuple[Matrix, Matrix | None]:
        return values[0], values[1]

    def to_blocks(self, matrices: Sequence[Matrix | Tensor], batch: Batch) -> Blocks:
        blocks = self.single.to_blocks(matrices, batch)
        return {key: torch.cat(_mixed(self.mixing, values.unbind()), dim=-1) for key, values in blocks.items()}

    def from_blocks(self, blocks: Blocks, batch: Batch) -> list[Tensor]:
        parts = (self.single.from_blocks(part, batch) for part in self.parts(blocks))
        return list(map(self._stacked, zip(*parts, strict=True)))

    def uncouple(self, blocks: Blocks) -> dict[Elements, Tensor]:
        parts = list(map(self.single.uncouple, self.parts(blocks)))
        return {kind: self._stacked([part[kind] for part in parts]) for kind in parts[0]}

    def change_of_zero(self, blocks: Blocks) -> Blocks:
        """Return how these blocks change with H → H + S."""
        overlaps, n_others = self.parts(blocks)[-1], len(self.mixing) - 1
        return {key: nn.functional.pad(values, (0, n_others * values.shape[-1])) for key, values in overlaps.items()}

    def parts(self, blocks: Blocks) -> list[Blocks]:
        """Return the blocks of each matrix that the head gives."""
        count = len(self.mixing)
        return [{key: values.chunk(count, dim=-1)[n] for key, values in blocks.items()} for n in range(count)]

    def _stacked(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(_mixed(np.linalg.inv(self.mixing), parts))


class MagneticBlocks(StackedBlocks):
    """For a stack (α, β, S) of crystals. The head gives (α + β)/2 − zero · S, (α − β)/2 and S."""

    @property
    def mixing(self) -> np.ndarray:
        return np.array([[0.5, 0.5, -self.zero], [0.5, -0.5, 0], [0, 0, 1]])

    def matrices(self, values: Matrix, atoms: Atoms, target: str) -> tuple[Matrix, Matrix | None]:
        order = [1, 0] if is_reversed(atoms) else [0, 1]
        spins = values.map(lambda each: each[order]) if isinstance(values, BlockMatrix) else np.asarray(values)[order]
        return spins if is_magnetic(atoms) else mean_of_stack(spins), values[2]


class SpinBlocks(StackedBlocks):
    """For a stack (α, β) of molecules. The head gives (α + β)/2 and (α − β)/2.

    Each spin's density is learned as that of the closed shell that doubles it.
    """

    @property
    def mixing(self) -> np.ndarray:
        return np.array([[0.5, 0.5], [0.5, -0.5]])

    def label(self, reference: ElectronicStructure, baseline: np.ndarray | None) -> Matrix:
        return for_two_spins(reference.matrix if baseline is None else reference.matrix - baseline, reference.target)

    def matrices(self, values: Matrix, atoms: Atoms, target: str) -> tuple[Matrix, Matrix | None]:
        if not spin_of(atoms) or target == "overlap":
            return mean_of_stack(values), None
        return values / 2 if target == "density" else values, None


def for_two_spins(matrix: np.ndarray, target: str) -> np.ndarray:
    if matrix.ndim == 2:
        return np.stack([matrix, matrix])
    return 2 * matrix if target == "density" else matrix


def _mixed(factors: np.ndarray, parts: Sequence[Tensor]) -> list[Tensor]:
    rows = ([x * part for x, part in zip(row, parts, strict=True) if x] for row in factors.tolist())
    return [sum(others, first) for first, *others in rows]
