"""What gradient training minimises: errors of the matrix, the density, the levels, the gap and the dipole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.spectra import occupied_projector
from ncenter_torch.settings import Settings, number, whole
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.equivariants import Key


class Spectrum(NamedTuple):
    """What the spectral losses need to know of one structure."""

    baseline: Tensor | None
    """Added to the head's matrix."""

    frame: Tensor | None
    """Y (orbital, level), such that the levels are the eigenvalues of Yᵀ H Y. None stands for the identity."""

    levels: Tensor
    n_occupied: int
    position: Tensor | None
    """The dipole operator (3, level, level) in that frame."""

    dipole: Tensor | None
    """The electrons' part of the dipole. That of the nuclei cancels in any error."""

    orbitals: Tensor | None = None
    """C (orbital, level), such that Cᵀ H C is diagonal."""


LEAST_EXCITATION = 0.1
"""Hartree. The loss on the density takes no two levels as closer, so that one small gap cannot outweigh all else."""

Weight = Annotated[float, number("a number of at least 0", lambda x: x >= 0)]


@dataclass(frozen=True)
class Loss(Settings):
    """A weighted sum. Each term is the mean of a root-mean-square and a mean absolute error, in atomic units."""

    blocks: Weight = 1.0
    levels: Weight = 0.0
    gap: Weight = 0.0
    dipole: Weight = 0.0
    occupied: Annotated[int, whole(0)] | None = None
    empty: Annotated[int, whole(0)] | None = None
    """The window of `levels`: this many of the highest occupied and lowest empty ones. None takes all."""

    lowdin: Weight = field(default=0.0, kw_only=True)
    """The whole matrix in the Löwdin basis, where it shows the errors that a small overlap eigenvalue magnifies."""

    density: Weight = field(default=0.0, kw_only=True)
    """The density's error to first order. It decides the dipole, and how many cycles an SCF needs from there."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.blocks or self.spectral):
            raise InputError("all terms of the loss have the weight 0.")
        if self.levels and self.occupied == self.empty == 0:
            raise InputError("loss.occupied and loss.empty leave no level in the window.")

    @property
    def uses_matrices(self) -> bool:
        """Whether any term sees the reference's matrix, and not only its levels or its dipole."""
        return bool(self.blocks or self.lowdin or self.density)

    @property
    def spectral(self) -> bool:
        """Whether any term needs the whole matrix, and a `Spectrum`."""
        return bool(self.levels or self.gap or self.dipole or self.lowdin or self.density)

    def of_blocks(self, predicted: Mapping[Key, Tensor], targets: Mapping[Key, Tensor], n_rows: int) -> Tensor:
        """Return the term of the blocks. It is on the scale of RMSE_full if `n_rows` counts the orbitals."""
        values, wanted = (torch.cat([each[key].flatten() for key in targets]) for each in (predicted, targets))
        return self.blocks * _size_per_row(values - wanted, n_rows)

    def of_lowdin(self, errors: Sequence[Tensor], spectra: Sequence[Spectrum]) -> Tensor:
        """Take each structure's error in the target's basis, and return a term on the scale of `of_blocks`."""
        frames = (None if own.frame is None else own.frame.to(errors[0]) for own in spectra)
        turned = [x if frame is None else frame.mT @ x @ frame for x, frame in zip(errors, frames, strict=True)]
        return self.lowdin * _size_per_row(torch.cat([x.flatten() for x in turned]), sum(map(len, turned)))

    def of_density(self, errors: Sequence[Tensor], spectra: Sequence[Spectrum]) -> Tensor:
        """Take the same errors E. Each empty orbital a mixes into each occupied one i by E_ai / (ε_a − ε_i)."""
        angles = []
        for error, own in zip(errors, spectra, strict=True):
            assert own.orbitals is not None
            orbitals, levels, n = own.orbitals.to(error), own.levels.to(error), own.n_occupied
            excitations = (levels[n:, None] - levels[:n]).clamp(min=LEAST_EXCITATION)
            angles.append((orbitals[:, n:].mT @ (error @ orbitals[:, :n]) / excitations).flatten())
        return self.density * _size_per_row(torch.cat(angles), sum(map(len, errors)))

    def of_spectra(self, matrices: Sequence[Tensor], spectra: Sequence[Spectrum]) -> Tensor:
        """Return the other terms. Their gradients are finite at degenerate levels."""
        errors: dict[str, list[Tensor]] = {"levels": [], "gap": [], "dipole": []}
        for matrix, (baseline, frame, levels, n, position, dipole, _) in zip(matrices, spectra, strict=True):
            matrix = matrix.double() if baseline is None else matrix.double() + baseline
            matrix = matrix if frame is None else frame.mT @ matrix @ frame
            if not matrix.isfinite().all():  # training has diverged, and will say so
                return matrix.sum()
            if self.levels or self.gap:
                error = torch.linalg.eigvalsh(matrix) - levels
                lowest = 0 if self.occupied is None else max(n - self.occupied, 0)
                errors["levels"].append(error[lowest : None if self.empty is None else n + self.empty])
                errors["gap"].append(error[max(n - 1, 0) : n + 1].diff())
            if position is not None and dipole is not None:
                errors["dipole"].append(-2 * (occupied_projector(matrix, n) * position).sum(dim=(1, 2)) - dipole)
        terms = [getattr(self, name) * _size(torch.cat(own)) for name, own in errors.items() if own]
        return torch.stack(terms).sum()


def at_best_zero(
    targets: Mapping[Any, Tensor], change: Mapping[Any, Tensor], predicted: Mapping[Any, Tensor], batch: Batch
) -> dict[Any, Tensor]:
    """Return the targets H + cS, with the c for each structure that brings them closest to the prediction."""
    sums = batch.positions.new_zeros(len(batch), 2)
    for key, overlap in change.items():
        terms = torch.stack([overlap * (predicted[key] - targets[key]), overlap * overlap], dim=1).sum(dim=(2, 3))
        sums = sums.index_add(0, batch.owners(key.elements), terms.to(sums))
    shifts = sums[:, 0] / sums[:, 1].clamp(min=1e-30)
    return {key: x + change[key] * shifts[batch.owners(key.elements), None, None].to(x) for key, x in targets.items()}


def _size_per_row(errors: Tensor, n_rows: int) -> Tensor:
    return _size(errors) * (len(errors) / n_rows) ** 0.5


def _size(errors: Tensor) -> Tensor:
    count = max(len(errors), 1)
    return (torch.linalg.vector_norm(errors) / count**0.5 + errors.abs().sum() / count) / 2
