"""The exact, two-way map between symmetric matrices and their irreducible (Q, λ) blocks."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix, as_blocks, pairs_of
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements, exchanges
from ncenter_torch.symmetry.constants import Constants
from ncenter_torch.symmetry.coupling import products
from ncenter_torch.symmetry.equivariants import Irrep
from ncenter_torch.symmetry.harmonics import clebsch_gordan


class MatrixBlocks(nn.Module):
    """Split matrices in PySCF's orbital order into `Blocks`, and put them together again.

        ⟨H_ij; Q; λμ⟩ = Σ_(m m') ⟨l m; l' m'|λ μ⟩ ⟨i n l m|H|j n' l' m'⟩,    Q = (n l, n' l'),    σ = (−1)^(l+l'+λ)

    The channels of a block are the shell pairs Q that share its key. The map is orthogonal: the squares of
    all blocks add up to those of the whole matrix, both triangles. Pairs beyond the batch's pair cutoff have
    no blocks, and come back as zeros.

    Args:
        basis: the shells of each element.
        kinds: the atoms and pairs to serve, such as [(8,), (1,), (8, 1)]; None for all that the basis allows.
    """

    def __init__(self, basis: Basis, kinds: Iterable[Elements] | None = None) -> None:
        super().__init__()
        self.basis = basis
        if kinds is None:
            elements = sorted(basis.shells, reverse=True)
            kinds = [kind for n in (1, 2) for kind in combinations_with_replacement(elements, n)]
        couplings = {kind: _coupling(kind, basis.shells[kind[0]], basis.shells[kind[-1]]) for kind in kinds}
        self.keys = {kind: list(coupling.shell_pairs) for kind, coupling in couplings.items()}
        self.shell_pairs = {key: qs for c in couplings.values() for key, qs in c.shell_pairs.items()}
        self.channels = {key: len(qs) for key, qs in self.shell_pairs.items()}
        self.couplings = Constants({kind: coupling.matrix for kind, coupling in couplings.items()})

    def to_blocks(self, matrices: Sequence[Matrix | Tensor], batch: Batch) -> Blocks:
        """Take a dense matrix or a `BlockMatrix` for each structure. Leading dimensions carry over to the blocks."""
        for index, (matrix, size) in enumerate(zip(matrices, self.sizes(batch).tolist(), strict=True)):
            if matrix.shape[-2:] != (size, size):
                raise InputError(f"matrix {index} has shape {tuple(matrix.shape)}, not ({size}, {size}).")
        if any(isinstance(matrix, BlockMatrix) for matrix in matrices):
            return self.couple(self._gather(matrices, batch))
        tensors = (x if isinstance(x, Tensor) else torch.tensor(x).to(batch.positions) for x in matrices)
        return self.from_flat(torch.cat([matrix.flatten(-2) for matrix in tensors], dim=-1), batch)

    def from_flat(self, flat: Tensor, batch: Batch) -> Blocks:
        """Take the dense matrices flattened and joined. Unlike `to_blocks`, this never waits for the device."""
        return self.couple({kind: flat[..., upper] for kind, (upper, _) in self._locate(batch).items()})

    def from_blocks(self, blocks: Blocks, batch: Batch) -> list[Tensor]:
        """Return one dense matrix for each structure of the batch. A crystal's is that at Γ."""
        sizes, indices = self.sizes(batch).tolist(), self._locate(batch)
        flat = next(iter(blocks.values())).new_zeros(sum(size**2 for size in sizes))
        for kind, values in self.uncouple(blocks).items():
            for places in indices[kind]:
                flat.index_add_(0, places.flatten(), values.flatten(), alpha=len(kind) / 2)
        parts = flat.split([size**2 for size in sizes])
        return [part.view(size, size) for part, size in zip(parts, sizes, strict=True)]

    def couple(self, sparse: dict[Elements, Tensor]) -> Blocks:
        """Take a block-sparse matrix: for each kind of atom and pair, a tensor (sample, orbital, orbital)."""
        blocks = {}
        for kind, values in sparse.items():
            coupled = values.flatten(-2) @ self.couplings.get(kind, values) * math.sqrt(len(kind))
            widths = [key.irrep.dim * self.channels[key] for key in self.keys[kind]]
            for key, part in zip(self.keys[kind], coupled.split(widths, dim=-1), strict=True):
                blocks[key] = part.unflatten(-1, (key.irrep.dim, self.channels[key]))
        return blocks

    def uncouple(self, blocks: Blocks) -> dict[Elements, Tensor]:
        """Return the block-sparse matrix that `couple` takes."""
        sparse = {}
        for kind in dict.fromkeys(key.elements for key in blocks):
            coupled = torch.cat([blocks[key].flatten(1) for key in self.keys[kind]], dim=1)
            values = coupled @ self.couplings.get(kind, coupled).T / math.sqrt(len(kind))
            sparse[kind] = values.unflatten(1, (self.basis.size(kind[0]), self.basis.size(kind[-1])))
        return sparse

    def labels(self, key: BlockKey) -> list[str]:
        """Name the channels of a block, as in "O:2p H:1s λ=1"."""
        first, second = (
            [f"{chemical_symbols[z]}:{shell}" for shell in self.basis.labels(z)]
            for z in (key.elements[0], key.elements[-1])
        )
        note = " on-site" if len(key.elements) == 1 else {0: "", 1: " η=+", -1: " η=−"}[key.exchange]
        return [f"{first[p]} {second[q]} λ={key.irrep.lam}{note}" for p, q in self.shell_pairs[key]]

    def sizes(self, batch: Batch) -> Tensor:
        """Return the number of orbitals of each structure."""
        return batch.numbers.new_zeros(batch.cells.shape[0]).index_add(0, batch.structure, self._orbitals(batch))

    def _gather(self, matrices: Sequence[Matrix | Tensor], batch: Batch) -> dict[Elements, Tensor]:
        """Return the blocks of the batch's atoms and pairs, which it lists structure after structure."""
        owners, numbers = batch.structure.numpy(force=True), batch.numbers.numpy(force=True)
        pairs = {kind: pairs_of(tuples) for kind, tuples in batch.tuples.items() if len(kind) <= 2}
        parts: dict[Elements, list[Tensor]] = {kind: [] for kind in pairs}
        for index, matrix in enumerate(matrices):
            matrix = as_blocks(matrix, numbers[owners == index], self.basis)
            start = np.searchsorted(owners, index) * np.array([1, 1, 0, 0, 0])
            for kind, every in pairs.items():
                if len(own := every[owners[every[:, 0]] == index]):
                    parts[kind].append(matrix.take(kind, own - start).to(batch.positions))
        return {kind: torch.cat(own, dim=-3) for kind, own in parts.items()}

    def _orbitals(self, batch: Batch) -> Tensor:
        orbitals = torch.zeros_like(batch.numbers)
        for element in self.basis.shells:
            orbitals.masked_fill_(batch.numbers == element, self.basis.size(element))
        return orbitals

    def _locate(self, batch: Batch) -> dict[Elements, tuple[Tensor, Tensor]]:
        """Return where each block and its mirror image lie in the flattened matrices."""
        orbitals, sizes = self._orbitals(batch), self.sizes(batch)
        offsets = orbitals.cumsum(0) - orbitals - (sizes.cumsum(0) - sizes)[batch.structure]
        starts = (sizes**2).cumsum(0) - sizes**2

        indices = {}
        for kind, tuples in batch.tuples.items():
            if len(kind) <= 2:
                i, j = tuples.atoms[:, 0, None, None], tuples.atoms[:, -1, None, None]
                rows = offsets[i] + torch.arange(self.basis.size(kind[0]), device=i.device)[:, None]
                columns = offsets[j] + torch.arange(self.basis.size(kind[-1]), device=i.device)
                start, size = starts[batch.structure[i]], sizes[batch.structure[i]]
                indices[kind] = start + rows * size + columns, start + columns * size + rows
        return indices


class _Coupling(NamedTuple):
    matrix: Tensor  # (orbital × orbital, key × μ × Q), with orthonormal columns
    shell_pairs: dict[BlockKey, list[tuple[int, int]]]


@cache
def _coupling(kind: Elements, left: tuple[int, ...], right: tuple[int, ...]) -> _Coupling:
    """Couple each pair of shells to λ. Swapping like atoms transposes their block, so η=± is B ± Bᵀ."""
    alike = kind[0] == kind[-1]
    rows, columns = in_order_of_m(left), in_order_of_m(right)
    shape = sum(map(len, rows)), sum(map(len, columns))
    found: dict[BlockKey, dict[tuple[int, int], np.ndarray]] = {}
    for (p, l1), (q, l2) in product(enumerate(left), enumerate(right)):
        for irrep, exchange in product(products(Irrep(l1), Irrep(l2)), exchanges(kind)):
            sign = exchange or 1
            if alike and (p > q or (p == q and sign != (-1) ** irrep.lam)):
                continue
            column = np.zeros((*shape, irrep.dim))
            column[np.ix_(rows[p], columns[q])] = clebsch_gordan(l1, l2, irrep.lam).numpy()
            if alike and p < q:
                column = (column + sign * column.swapaxes(0, 1)) / math.sqrt(2)
            found.setdefault(BlockKey(kind, exchange, irrep), {})[p, q] = column
    keys = sorted(found)
    parts = [np.stack(list(found[key].values()), axis=-1).reshape(math.prod(shape), -1) for key in keys]
    with torch.inference_mode(False):
        return _Coupling(torch.from_numpy(np.hstack(parts)), {key: list(found[key]) for key in keys})


def in_order_of_m(shells: tuple[int, ...]) -> list[np.ndarray]:
    """Return each shell's orbitals for m = -l..l. PySCF has them so, but for its p = (x, y, z)."""
    orbitals = np.split(np.arange(sum(2 * l + 1 for l in shells)), np.cumsum([2 * l + 1 for l in shells])[:-1])
    return [np.roll(shell, -1) if l == 1 else shell for shell, l in zip(orbitals, shells, strict=True)]


def block_errors(difference: Sequence[Tensor], structures: Sequence[Atoms], basis: Basis) -> dict[str, Tensor]:
    """Return for each (Q, λ) block the summed squares in each structure. They add up to the whole matrix's."""
    reach = max(float(np.linalg.norm(np.ptp(atoms.positions, axis=0))) for atoms in structures) + 1
    batch = Batch.from_structures(structures, cutoff=1.0, pair_cutoff=reach).to(difference[0].device)
    layout = MatrixBlocks(basis, batch.tuples)
    errors: dict[str, Tensor] = {}
    for key, values in layout.to_blocks(difference, batch).items():
        owners = batch.owners(key.elements)
        squares = values.new_zeros(len(batch), values.shape[-1]).index_add(0, owners, values.square().sum(dim=1))
        errors.update(zip(layout.labels(key), squares.T, strict=True))
    return errors
