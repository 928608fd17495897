"""The block-sparse matrix of a crystal or of a large molecule."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from ase import Atoms
from numpy.typing import ArrayLike
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.structures.batch import Batch, Tuples
from ncenter_torch.symmetry.blocks import Elements

MAX_DENSE = 5000
"""A matrix of more orbitals than this is not made dense, and so not diagonalised."""

Pair = tuple[int, ...]
"""(i, j, T₁, T₂, T₃): atom i in the home cell, and atom j in the cell T."""


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The blocks ⟨i, 0|H|j, T⟩ of a real, symmetric operator, in PySCF's order. Those that are absent are zero.

    (j, i, -T) is the transpose of (i, j, T), so only one of the two is held: the one that a `Batch` lists.

    >>> chain = BlockMatrix.from_dict({(0, 0, 1, 0, 0): [[-1.0]]}, [1], Basis({1: (0,)}))
    >>> chain.block(0, 0, (-1, 0, 0)), chain.to_scipy([0.5, 0, 0]).toarray().real
    (array([[-1.]]), array([[2.]]))
    """

    numbers: np.ndarray
    basis: Basis
    pairs: dict[Elements, np.ndarray]
    """For each kind of atom or pair, (block, 5): i, j and T."""

    values: dict[Elements, Tensor]
    """For each kind, (..., block, orbital, orbital). A leading axis stacks matrices, such as those of two spins."""

    @classmethod
    def from_batch(cls, values: dict[Elements, Tensor], batch: Batch, basis: Basis) -> "BlockMatrix":
        """Take what `MatrixBlocks.uncouple` gives for a batch of one structure. Gradients are kept."""
        if len(batch) != 1:
            raise InputError(f"a block-sparse matrix is that of one structure, but the batch has {len(batch)}.")
        pairs = {kind: pairs_of(batch.tuples[kind]) for kind in values}
        return cls(batch.numbers.numpy(force=True), basis, pairs, values)

    @classmethod
    def from_dict(cls, blocks: Mapping[Pair, ArrayLike], numbers: ArrayLike, basis: Basis) -> "BlockMatrix":
        """Take blocks in either direction. Where both are given, their mean is used."""
        elements: list[int] = np.asarray(numbers).tolist()
        found: dict[Elements, dict[Pair, list[np.ndarray]]] = {}
        for pair, given in blocks.items():
            block = np.asarray(given, dtype=np.float64)
            for own, values in ((pair, block), (reverse(pair), block.swapaxes(-1, -2))):
                if _is_held(own, elements):
                    found.setdefault(_kind(own, elements), {}).setdefault(own, []).append(values)
        means = {kind: np.stack([sum(x) / len(x) for x in own.values()], axis=-3) for kind, own in found.items()}
        pairs = {kind: np.array(list(own), dtype=np.int64) for kind, own in found.items()}
        return cls(np.array(elements), basis, pairs, {kind: torch.from_numpy(x) for kind, x in means.items()})

    @classmethod
    def from_dense(cls, matrix: np.ndarray, numbers: np.ndarray, basis: Basis) -> "BlockMatrix":
        """Take the matrix of a molecule, or a stack of them."""
        i, j = np.nonzero(np.triu(np.ones((len(numbers),) * 2, dtype=bool)))
        order, starts = np.argsort(-numbers, kind="stable"), orbital_starts(numbers, basis)
        pairs = by_kind(np.pad(np.column_stack([order[i], order[j]]), ((0, 0), (0, 3))), numbers)
        values = {kind: torch.tensor(matrix[..., *places(own, kind, starts, basis)]) for kind, own in pairs.items()}
        return cls(numbers, basis, pairs, values)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the dense matrix of one cell."""
        size = int(self._starts[-1])
        return (*next(iter(self.values.values())).shape[:-3], size, size)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: int) -> "BlockMatrix":
        """Return one matrix of a stack."""
        if self.ndim == 2:
            raise TypeError("only a stack of matrices has an index. For elements, use block(i, j) or to_scipy().")
        return self.map(lambda values: values[index])

    def plus(self, factor: float, other: "BlockMatrix") -> "BlockMatrix":
        """Return this matrix plus a multiple of another, such as H + cS. A stack gets it added to each."""
        both = stack([*self.unstacked(), other])
        total = both.map(lambda values: values[:-1] + factor * values[-1])
        return total if self.ndim > 2 else total[0]

    def on_site_diagonal(self) -> np.ndarray:
        """Return the diagonal elements of all atoms' own blocks, in no particular order."""
        own = (values.diagonal(dim1=-2, dim2=-1).flatten() for kind, values in self.values.items() if len(kind) == 1)
        return torch.cat(list(own)).numpy(force=True)

    def unstacked(self) -> list["BlockMatrix"]:
        """Return each matrix of a stack, or else this one alone."""
        return [self[n] for n in range(self.shape[0])] if self.ndim > 2 else [self]

    def renumbered(self, numbers: np.ndarray, basis: Basis) -> "BlockMatrix":
        """Return the same matrix for atoms that have other atomic numbers, but the same shells."""
        pairs: dict[Elements, list[np.ndarray]] = {}
        values: dict[Elements, list[Tensor]] = {}
        for kind, own in self.pairs.items():
            first, second = numbers[own[:, :2]].T
            turned = (first < second) | ((first == second) & (own[:, 0] > own[:, 1]))
            for is_turned in (False, True):
                rows, blocks = own[turned == is_turned], self.values[kind][..., turned == is_turned, :, :]
                if is_turned:
                    rows, blocks = np.column_stack([rows[:, 1], rows[:, 0], -rows[:, 2:]]), blocks.mT
                for new, indexed in by_kind(np.column_stack([rows, np.arange(len(rows))]), numbers).items():
                    pairs.setdefault(new, []).append(indexed[:, :5])
                    values.setdefault(new, []).append(blocks[..., indexed[:, 5], :, :])
        joined = {kind: torch.cat(own, dim=-3) for kind, own in values.items()}
        return BlockMatrix(numbers, basis, {kind: np.vstack(own) for kind, own in pairs.items()}, joined)

    def __truediv__(self, number: float) -> "BlockMatrix":
        return self.map(lambda values: values / number)

    def __repr__(self) -> str:
        return f"<BlockMatrix of shape {self.shape} with {sum(map(len, self.pairs.values()))} blocks>"

    def block(self, i: int, j: int, shift: Sequence[int] = (0, 0, 0)) -> np.ndarray:
        """Return the block between atom i in the home cell and atom j in the cell `shift`."""
        elements, atoms = self.numbers.tolist(), range(len(self.numbers))
        pair = (atoms[i], atoms[j], *shift)
        if not _is_held(pair, elements):
            return self.block(j, i, reverse(pair)[2:]).swapaxes(-1, -2)
        return self.take(_kind(pair, elements), np.array([pair]))[..., 0, :, :].numpy(force=True)

    def items(self) -> Iterator[tuple[Pair, np.ndarray]]:
        """Yield each (i, j, T₁, T₂, T₃) with its block, in both directions."""
        for kind, pairs in self.pairs.items():
            blocks = self.values[kind].movedim(-3, 0).numpy(force=True)
            for pair, block in zip(map(tuple, pairs.tolist()), blocks, strict=True):
                yield pair, block
                if len(kind) == 2:
                    yield reverse(pair), block.swapaxes(-1, -2)

    def to_scipy(self, kpoint: ArrayLike | None = None) -> scipy.sparse.csr_array:
        """Return Σ_T H(T) exp(2πi k·T) at a fractional k-point. Without one it is real: a molecule's matrix."""
        if self.ndim > 2:
            raise InputError("this is a stack of matrices, such as (α, β). Choose one first, as in sparse[0].")
        kpoints = None if kpoint is None else checked_kpoints([np.ravel(kpoint)])
        rows, columns, values = (x.flatten().numpy(force=True) for x in self._half(kpoints))
        half = scipy.sparse.csr_array((values, (rows, columns)), shape=self.shape)
        return half + half.conj().T

    def to_dense(self, kpoints: Tensor | None = None) -> Tensor:
        """Return the same as a differentiable tensor: (..., orbital, orbital), or (..., k, orbital, orbital)."""
        size = self.shape[-1]
        require_small(size)
        rows, columns, values = self._half(kpoints)
        half = values.new_zeros(*values.shape[:-1], size**2).index_add(-1, rows * size + columns, values)
        half = half.unflatten(-1, (size, size))
        return half + half.mH

    def take(self, kind: Elements, pairs: np.ndarray) -> Tensor:
        """Return the blocks at distinct `pairs` (block, 5) in the direction that is held, with zeros if absent."""
        like = next(iter(self.values.values()))
        blocks = like.new_zeros(*like.shape[:-3], len(pairs), self.basis.size(kind[0]), self.basis.size(kind[-1]))
        if kind in self.pairs:
            _, wanted, held = np.intersect1d(_keys(pairs), _keys(self.pairs[kind]), True, return_indices=True)
            blocks[..., wanted, :, :] = self.values[kind][..., held, :, :]
        return blocks

    def map(self, function: Callable[[Tensor], Tensor]) -> "BlockMatrix":
        """Return the matrix with a function applied to the values of each kind."""
        return replace(self, values={kind: function(values) for kind, values in self.values.items()})

    def reach(self, atoms: Atoms, threshold: float) -> float:
        """Return the longest distance (Å) across which there is an element larger than `threshold`."""
        longest = 0.0
        for kind, pairs in self.pairs.items():
            vectors = pair_vectors(pairs, atoms)
            large = (self.values[kind].abs() > threshold).movedim(-3, 0).flatten(1).any(dim=1).numpy(force=True)
            longest = np.linalg.norm(vectors[large], axis=1).max(initial=longest)
        return float(longest)

    @cached_property
    def _starts(self) -> np.ndarray:
        return orbital_starts(self.numbers, self.basis)

    def _half(self, kpoints: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows, the columns and the values (..., [k,] element) of A, where the matrix is A + A†."""
        rows, columns, parts = [], [], []
        for kind, pairs in self.pairs.items():
            values = self.values[kind] * (len(kind) / 2)
            if kpoints is not None:
                angles = 2 * torch.pi * kpoints @ torch.from_numpy(pairs[:, 2:]).to(kpoints).T
                values = values.unsqueeze(-4) * torch.exp(1j * angles).to(values.device)[..., None, None]
            row, column = np.broadcast_arrays(*places(pairs, kind, self._starts, self.basis))
            rows.append(torch.tensor(row.ravel(), device=values.device))
            columns.append(torch.tensor(column.ravel(), device=values.device))
            parts.append(values.flatten(-3))
        return torch.cat(rows), torch.cat(columns), torch.cat(parts, dim=-1)


Matrix = np.ndarray | BlockMatrix
"""Either form. The next four functions take both, so that their callers need not ask."""


def as_dense(matrix: Matrix) -> np.ndarray:
    return matrix.to_dense().numpy(force=True) if isinstance(matrix, BlockMatrix) else matrix


def as_blocks(matrix: Matrix | Tensor, numbers: np.ndarray, basis: Basis) -> BlockMatrix:
    if isinstance(matrix, BlockMatrix):
        return matrix
    return BlockMatrix.from_dense(matrix.numpy(force=True) if isinstance(matrix, Tensor) else matrix, numbers, basis)


def mean_of_stack(matrix: Matrix) -> Matrix:
    return matrix.map(lambda values: values.mean(dim=0)) if isinstance(matrix, BlockMatrix) else matrix.mean(axis=0)


def absolute_sum(matrix: Matrix) -> float:
    if isinstance(matrix, BlockMatrix):
        return sum(float(values.abs().sum()) for values in matrix.values.values())
    return float(np.abs(matrix).sum())


def stack(matrices: Sequence[BlockMatrix]) -> BlockMatrix:
    """Join matrices of one structure along a new first axis. The result has the blocks that any of them has."""
    pairs, values = {}, {}
    for kind in dict.fromkeys(kind for matrix in matrices for kind in matrix.pairs):
        pairs[kind] = np.unique(np.vstack([matrix.pairs[kind] for matrix in matrices if kind in matrix.pairs]), axis=0)
        values[kind] = torch.stack([matrix.take(kind, pairs[kind]) for matrix in matrices])
    return replace(matrices[0], pairs=pairs, values=values)


def require_small(size: int) -> None:
    if size > MAX_DENSE:
        raise InputError(
            f"it has {size} orbitals, but dense matrices and their solves end at {MAX_DENSE}. "
            "band_structure(kpoints, n_bands=40) gives the levels near the Fermi level, sparse.block(i, j) one block, "
            "and sparse.to_scipy() the whole matrix."
        )


def checked_kpoints(kpoints: ArrayLike | Tensor) -> Tensor:
    try:
        points = kpoints.double() if isinstance(kpoints, Tensor) else torch.tensor(np.array(kpoints, dtype=np.float64))
        if points.ndim in (1, 2) and points.shape[-1] == 3 and points.numel() and points.isfinite().all():
            return points.reshape(-1, 3)
    except (TypeError, ValueError):
        pass
    raise InputError("k-points must be finite fractional coordinates of the shape (k, 3).")


def pairs_of(tuples: Tuples) -> np.ndarray:
    """Return the atoms or pairs of a batch as (block, 5)."""
    return torch.cat([tuples.atoms[:, [0, -1]], tuples.shifts[:, -1]], dim=1).numpy(force=True)


def pair_vectors(pairs: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Take (block, 5), and return the vectors from the first atom to the second."""
    return atoms.positions[pairs[:, 1]] + pairs[:, 2:] @ atoms.cell.array - atoms.positions[pairs[:, 0]]


def by_kind(pairs: np.ndarray, numbers: np.ndarray) -> dict[Elements, np.ndarray]:
    """Sort (block, 5) into kinds, in the order of their first appearance."""
    on_site = (pairs[:, 0] == pairs[:, 1]) & ~pairs[:, 2:5].any(axis=1)
    codes = 128 * numbers[pairs[:, 0]] + numbers[pairs[:, 1]] * ~on_site
    found = codes[np.sort(np.unique(codes, return_index=True)[1])].tolist()
    return {tuple(filter(None, divmod(code, 128))): pairs[codes == code] for code in found}


def orbital_starts(numbers: np.ndarray, basis: Basis) -> np.ndarray:
    """Return the first orbital of each atom, and last their total number."""
    elements, index = np.unique(numbers, return_inverse=True)
    return np.append(0, np.array([basis.size(element) for element in elements.tolist()])[index].cumsum())


def places(pairs: np.ndarray, kind: Elements, starts: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows (block, orbital, 1) and the columns (block, 1, orbital) of blocks in a dense matrix."""
    rows, columns = (starts[pairs[:, end, None]] + np.arange(basis.size(kind[-end])) for end in (0, 1))
    return rows[:, :, None], columns[:, None, :]


def reverse(pair: Pair) -> Pair:
    i, j, *shift = pair
    return (j, i, *(-n for n in shift))


def _is_held(pair: Pair, elements: list[int]) -> bool:
    i, j, *shift = pair
    return (-elements[i], i, [0, 0, 0]) <= (-elements[j], j, shift)


def _kind(pair: Pair, elements: list[int]) -> Elements:
    return (elements[pair[0]],) if pair == reverse(pair) else (elements[pair[0]], elements[pair[1]])


def _keys(pairs: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(pairs, dtype=np.int64).view("V40").ravel()
