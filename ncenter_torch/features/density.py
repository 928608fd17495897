"""The two ingredients of every feature: one atom's Gaussian, and the sum of all of them around a center."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from ncenter_torch.errors import InputError, require_count, require_positive
from ncenter_torch.features.radial import RadialIntegrals
from ncenter_torch.structures.batch import Batch, Tuples
from ncenter_torch.structures.cutoff import smooth_cutoff
from ncenter_torch.symmetry.equivariants import SCALAR, Equivariants, Irrep
from ncenter_torch.symmetry.harmonics import SphericalHarmonics


class GaussianExpansion(nn.Module):
    """⟨nlm|r; g⟩: a Gaussian at r, expanded in GTOs and real harmonics, which fades at the cutoff.

    Args:
        cutoff, width: the range of the basis and the Gaussian's σ, in Å.
        n_max, l_max: the number of radial functions, and the highest l.
        scaling_radius, scaling_exponent: r0 and m of the radial scaling 1 / (1 + (r/r0)^m); None for none.
    """

    def __init__(
        self,
        cutoff: float = 4.0,
        width: float = 0.3,
        n_max: int = 6,
        l_max: int = 4,
        scaling_radius: float | None = None,
        scaling_exponent: float = 2.0,
    ) -> None:
        super().__init__()
        for name, value in {"cutoff": cutoff, "width": width, "scaling_exponent": scaling_exponent}.items():
            require_positive(name, value)
        if scaling_radius is not None:
            require_positive("scaling_radius", scaling_radius)
        require_count("n_max", n_max)
        require_count("l_max", l_max, least=0)
        self.cutoff, self.scaling_radius, self.scaling_exponent = cutoff, scaling_radius, scaling_exponent
        self.harmonics = SphericalHarmonics(l_max)
        self.radial = RadialIntegrals(cutoff, width, n_max, l_max)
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

    slots: Tensor

    def __init__(self, elements: Iterable[int], **expansion: float | None) -> None:
        super().__init__()
        self.elements = sorted(set(map(int, elements)))
        self.expansion = GaussianExpansion(**expansion)  # type: ignore[arg-type]
        self.cutoff = self.expansion.cutoff
        self.channels = {irrep: len(self.elements) * n for irrep, n in self.expansion.channels.items()}
        self.register_buffer("slots", torch.from_numpy(np.searchsorted(self.elements, np.arange(128))), False)

    def forward(self, batch: Batch) -> Equivariants:
        """Return for each l a tensor (atom, m, channel)."""
        self._check(batch)
        n_atoms, n_elements, half = len(batch.numbers), len(self.elements), len(batch.seats) // 2
        slots = self.slots.to(batch.numbers.device)[batch.numbers]
        vectors = batch.vectors(Tuples(*(part[:half] for part in batch.neighbours)))  # the others are reversed
        radial, harmonics = self.expansion.radial_part(vectors), self.expansion.harmonics(vectors)

        # With each atom's neighbours in a row of seats, the sum over them is a matrix product.
        centers, neighbours = batch.neighbours.atoms.unbind(dim=1)
        seats = centers * batch.n_seats + batch.seats
        rows = torch.arange(1, 2 * half + 1, device=seats.device)  # row 0 holds the zeros of an empty seat
        by_seat = seats.new_zeros(n_atoms * batch.n_seats).scatter(0, seats, rows)
        places = seats * n_elements + slots[neighbours]
        by_element = seats.new_zeros(n_atoms * batch.n_seats * n_elements).scatter(0, places, rows[:half].repeat(2))
        density, padded = {}, nn.functional.pad(radial.transpose(0, 1), (0, 0, 1, 0))
        for l, y in enumerate(harmonics):
            angular = torch.cat([y.new_zeros(1, 2 * l + 1), y, -y if l % 2 else y]).index_select(0, by_seat)
            weights = padded[l].index_select(0, by_element).view(n_atoms, batch.n_seats, -1)
            density[Irrep(l)] = torch.bmm(angular.view(n_atoms, batch.n_seats, -1).mT, weights)
        own = slots[:, None, None] == torch.arange(n_elements, device=slots.device)[:, None]
        density[SCALAR] = density[SCALAR] + (own * self.expansion.at_origin(radial)).flatten(1)[:, None]
        return density

    def around(self, batch: Batch, atoms: Tensor) -> Equivariants:
        """Return the rows of `forward` for some atoms, at a cost that hardly depends on the others."""
        self._check(batch)
        rows = torch.full_like(batch.numbers, -1).scatter(0, atoms, torch.arange(len(atoms), device=atoms.device))
        chosen = (rows[batch.neighbours.atoms[:, 0]] >= 0).nonzero()[:, 0]
        pairs, n_elements = Tuples(*(part[chosen] for part in batch.neighbours)), len(self.elements)
        slots = self.slots.to(atoms.device)[batch.numbers]
        places = rows[pairs.atoms[:, 0]] * n_elements + slots[pairs.atoms[:, 1]]
        density = {}
        for irrep, values in self.expansion(batch.vectors(pairs)).items():
            sums = values.new_zeros(len(atoms) * n_elements, *values.shape[1:]).index_add_(0, places, values)
            if irrep == SCALAR:
                sums[rows[atoms] * n_elements + slots[atoms]] += self.expansion.at_origin(values)
            density[irrep] = sums.unflatten(0, (-1, n_elements)).transpose(1, 2).flatten(2)
        return density

    def _check(self, batch: Batch) -> None:
        if batch.cutoff < self.cutoff:
            raise InputError(f"the batch has neighbours to {batch.cutoff} Å, but {self.cutoff} Å are needed.")
        for element, *others in batch.tuples:
            if not others and element not in self.elements:
                known = ", ".join(chemical_symbols[z] for z in self.elements)
                raise InputError(f"the batch contains {chemical_symbols[element]}, but the density has {known}.")
