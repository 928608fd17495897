"""The two ingredients of every feature: one atom's Gaussian, and the sum of all of them around a center."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.features.radial import N_MAX, Radial, RadialIntegrals
from ncenter_torch.settings import Positive, Settings, whole
from ncenter_torch.structures.batch import Batch, Tuples
from ncenter_torch.structures.cutoff import smooth_cutoff
from ncenter_torch.symmetry.equivariants import SCALAR, Equivariants, Irrep
from ncenter_torch.symmetry.harmonics import L_MAX, SphericalHarmonics


@dataclass(frozen=True)
class GaussianSettings(Settings):
    """The shape of a Gaussian and of the basis in which it is expanded. Lengths are in Å."""

    cutoff: Positive = 4.0
    width: Positive = 0.3
    """The Gaussian's σ."""

    n_max: Annotated[int, whole(1, 64)] = 6
    """The number of radial functions."""

    l_max: Annotated[int, whole(0, L_MAX)] = 4
    scaling_radius: Positive | None = None
    """r0 of the radial scaling 1 / (1 + (r/r0)^m); None for none."""

    scaling_exponent: Positive = 2.0
    """Its m."""

    radial: Radial = field(default="gto", kw_only=True)
    """The radial basis: at most 16 of the paper's GTOs, or cosines, which serve the long pairs of crystals."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radial == "gto":
            whole(1, N_MAX).check("n_max", self.n_max)


class GaussianExpansion(nn.Module):
    """A Gaussian at r, expanded in a radial basis and real harmonics. The arguments are those of `GaussianSettings`.

    ⟨nlm|r; g⟩ = f_cut(r) I_nl(r) Y_lm(r̂),    I_nl(r) Y_lm(r̂) = ∫ R_n(x) Y_lm(x̂) g(x − r) d³x
    """

    def __init__(
        self,
        cutoff: float = GaussianSettings.cutoff,
        width: float = GaussianSettings.width,
        n_max: int = GaussianSettings.n_max,
        l_max: int = GaussianSettings.l_max,
        scaling_radius: float | None = GaussianSettings.scaling_radius,
        scaling_exponent: float = GaussianSettings.scaling_exponent,
        radial: Radial = "gto",
    ) -> None:
        super().__init__()
        self.settings = GaussianSettings(cutoff, width, n_max, l_max, scaling_radius, scaling_exponent, radial=radial)
        self.cutoff, self.scaling_radius, self.scaling_exponent = cutoff, scaling_radius, scaling_exponent
        self.harmonics = SphericalHarmonics(l_max)
        self.radial = RadialIntegrals(cutoff, width, n_max, l_max, radial)
        self.channels = {Irrep(l): n_max for l in range(l_max + 1)}

    def forward(self, vectors: Tensor) -> Equivariants:
        """Take (pair, 3), none of them zero, and return for each l a tensor (pair, m, n)."""
        radial = self.radial_part(vectors)
        return {Irrep(l): y[:, :, None] * radial[:, None, l] for l, y in enumerate(self.harmonics(vectors))}

    def radial_part(self, vectors: Tensor) -> Tensor:
        """Return what multiplies the harmonics, as (pair, l, n)."""
        distances = vectors.norm(dim=-1)
        weight = smooth_cutoff(distances, self.cutoff)
        if self.scaling_radius is not None:
            weight = weight / (1 + (distances / self.scaling_radius) ** self.scaling_exponent)
        return self.radial(distances) * weight[:, None, None]

    def at_origin(self, like: Tensor) -> Tensor:
        """Return the coefficients (n,) of a Gaussian on the center itself, which has l = 0 only."""
        return self.radial(like.new_zeros(1))[0, 0] / math.sqrt(4 * math.pi)


class Density(nn.Module):
    """⟨a n l m|ρ_i⟩ = Σ_j δ(a, a_j) ⟨nlm|r_ji; g⟩: the neighbour density of every atom, itself included.

    Channels run over the elements in rising order, then over n. Other arguments are `GaussianExpansion`'s.

    >>> from ase.build import molecule
    >>> batch = Batch.from_structures([molecule("H2O")], cutoff=4.0)
    >>> Density([1, 8], cutoff=4.0, n_max=6, l_max=2)(batch)[Irrep(2)].shape
    torch.Size([3, 5, 12])
    """

    element_index: Tensor  # by atomic number

    def __init__(self, elements: Iterable[int], **expansion: float | str | None) -> None:
        super().__init__()
        self.elements = sorted(set(map(int, elements)))
        self.expansion = GaussianExpansion(**vars(GaussianSettings.from_config(expansion)))
        self.cutoff = self.expansion.cutoff
        self.channels = {irrep: len(self.elements) * n for irrep, n in self.expansion.channels.items()}
        self.register_buffer("element_index", torch.from_numpy(np.searchsorted(self.elements, np.arange(128))), False)

    def forward(self, batch: Batch) -> Equivariants:
        """Return for each l a tensor (atom, m, channel)."""
        self._check(batch)
        n_atoms, n_elements, width = len(batch.numbers), len(self.elements), batch.max_neighbours
        elements, half = self.element_index.to(batch.numbers.device)[batch.numbers], len(batch.neighbour_index) // 2
        vectors = batch.vectors(Tuples(*(column[:half] for column in batch.neighbours)))  # the others are reversed
        radial, harmonics = self.expansion.radial_part(vectors), self.expansion.harmonics(vectors)

        # In a padded table (atom, neighbour), the sum over the neighbours is a matrix product.
        centers, neighbours = batch.neighbours.atoms.unbind(dim=1)
        places = centers * width + batch.neighbour_index
        rows = torch.arange(1, 2 * half + 1, device=places.device)  # row 0 holds the zeros of the padding
        by_neighbour = places.new_zeros(n_atoms * width).scatter(0, places, rows)
        places = places * n_elements + elements[neighbours]
        by_element = places.new_zeros(n_atoms * width * n_elements).scatter(0, places, rows[:half].repeat(2))
        density, padded = {}, nn.functional.pad(radial.transpose(0, 1), (0, 0, 1, 0))  # (l, 1 + pair, n)
        for l, y in enumerate(harmonics):
            angular = torch.cat([y.new_zeros(1, 2 * l + 1), y, -y if l % 2 else y]).index_select(0, by_neighbour)
            weights = padded[l].index_select(0, by_element).view(n_atoms, width, -1)  # (atom, neighbour, a n)
            density[Irrep(l)] = torch.bmm(angular.view(n_atoms, width, -1).mT, weights)
        own = elements[:, None, None] == torch.arange(n_elements, device=elements.device)[:, None]
        density[SCALAR] = density[SCALAR] + (own * self.expansion.at_origin(radial)).flatten(1)[:, None]
        return density

    def around(self, batch: Batch, atoms: Tensor) -> Equivariants:
        """Return the rows of `forward` for some atoms, at a cost that hardly depends on the others."""
        self._check(batch)
        rows = torch.full_like(batch.numbers, -1).scatter(0, atoms, torch.arange(len(atoms), device=atoms.device))
        chosen = (rows[batch.neighbours.atoms[:, 0]] >= 0).nonzero()[:, 0]
        pairs, n_elements = Tuples(*(column[chosen] for column in batch.neighbours)), len(self.elements)
        elements = self.element_index.to(atoms.device)[batch.numbers]
        places = rows[pairs.atoms[:, 0]] * n_elements + elements[pairs.atoms[:, 1]]
        density = {}
        for irrep, values in self.expansion(batch.vectors(pairs)).items():
            sums = values.new_zeros(len(atoms) * n_elements, *values.shape[1:]).index_add_(0, places, values)
            if irrep == SCALAR:
                sums[rows[atoms] * n_elements + elements[atoms]] += self.expansion.at_origin(values)
            density[irrep] = sums.unflatten(0, (-1, n_elements)).transpose(1, 2).flatten(2)
        return density

    def _check(self, batch: Batch) -> None:
        if batch.cutoff < self.cutoff:
            raise InputError(f"the batch has neighbours to {batch.cutoff} Å, but {self.cutoff} Å are needed.")
        for element, *others in batch.tuples:
            if not others and element not in self.elements:
                known = ", ".join(chemical_symbols[z] for z in self.elements)
                raise InputError(f"the batch contains {chemical_symbols[element]}, but the density has {known}.")
