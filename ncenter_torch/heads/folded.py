"""A linear model of density features, evaluated without ever forming its widest features.

Two steps are linear, and so can change places with the head's weights. The last PCA of an atom is merged into
them. And a pair's radial functions multiply the few outputs rather than the many inputs:

    y_i = Σ_c (x_i W)_c w_c = x_i (W w),        y_ij = Σ_(q n) x_iq R_n(r_ij) w_qn = Σ_n R_n(r_ij) (x_i w_n)
"""

from collections.abc import Iterable, Iterator
from typing import TypeGuard

import torch
from torch import Tensor

from ncenter_torch.features.correlations import KeptPowers, Powers
from ncenter_torch.features.interface import Features
from ncenter_torch.features.ncenter import NCenterFeatures
from ncenter_torch.features.permutations import symmetrise
from ncenter_torch.heads.frames import BondFrame, Rotations, Sector, Sectors
from ncenter_torch.heads.interface import RidgeHead
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.cutoff import envelope
from ncenter_torch.symmetry.blocks import Blocks, Elements, symbols
from ncenter_torch.symmetry.equivariants import SCALAR, Equivariants, leading


def can_fold(features: Features, head: RidgeHead) -> TypeGuard[NCenterFeatures]:
    """Say whether a linear head works in the bond's frame, on plain density features with a radial second center."""
    if type(features) is not NCenterFeatures or features.n_centers != 2:
        return False
    return isinstance(head.frame, BondFrame) and list(features.expansion.channels) == [SCALAR]


class FoldedLinear:
    """Gives what `head(features(batch), batch)` gives, for the weights as they are now."""

    def __init__(self, features: NCenterFeatures, head: RidgeHead) -> None:
        self.features, self.head = features, head
        self.matrices = {sector: head.readouts[str(sector)].matrix() for sector in head.n_outputs}
        self.by_order = {sector: self._split(sector) for sector in head.n_outputs}
        self.last = {z: self._last_contraction(z) for z in features.density.elements}

    def __call__(self, batch: Batch) -> Blocks:
        values = self._constants(batch)
        powers = {z: self._atoms(z, density, values) for z, density in self.features.densities(batch).items()}
        return self._with_pairs(batch, powers, values)

    def in_pieces(self, pieces: Iterable[Batch]) -> Iterator[Blocks]:
        """Yield the result for each of `Batch.pieces`."""
        kept = KeptPowers()
        for piece in pieces:
            ((kind, tuples),), values = piece.tuples.items(), self._constants(piece)
            if len(kind) == 1:
                density = self.features.density.around(piece, tuples.atoms[:, 0])
                kept.add(kind[0], self._atoms(kind[0], density, values)[: self.features.pair_nu])
            yield self._with_pairs(piece, kept.joined() if len(kind) > 1 else {}, values)

    def _constants(self, batch: Batch) -> Sectors:
        fading = {kind: envelope(batch.points(tuples), self.head.cutoff) for kind, tuples in batch.tuples.items()}
        values = {}
        for sector, matrix in self.matrices.items():
            if sector.elements in fading:
                constant = matrix[0] if sector.invariant else matrix.new_zeros(sector.dim, matrix.shape[1])
                values[sector] = fading[sector.elements] * constant.to(batch.positions)
        return values

    def _with_pairs(self, batch: Batch, powers: Powers, values: Sectors) -> Blocks:
        rotations = self.head.rotations(batch)
        for kind in (kind for kind in batch.tuples if symbols(kind) in self.features.tuples):
            self._pairs(kind, batch, powers, rotations, values)
        return self.head.frame.merge(values, self.head.outputs, rotations)

    def _split(self, sector: Sector) -> list[Tensor]:
        """Return a sector's weights for each order. Those of a pair are (input, radial function × output)."""
        rows, kind = self.matrices[sector][int(sector.invariant) :], sector.elements  # (input, Q)
        if sector.irrep is not None:  # on atoms
            shapes = self.features.atoms[symbols(kind)].channels[: self.features.nu]
            return list(rows.split([shape.get(sector.irrep, 0) for shape in shapes]))
        layers = [chain[0] for chain in self.features.tuples[symbols(kind)].chains]
        weights: list[list[Tensor]] = [
            [rows[:0].view(0, layer.right.get(SCALAR, 0) * rows.shape[1])] for layer in layers
        ]
        for key in (key for key in self.head.inputs if key.elements == kind and sector in self.head.frame.sectors(key)):
            for layer, own in list(zip(layers, weights, strict=True)) * len(set(kind)):
                if count := layer.channels.get(key.irrep, 0):
                    own.append(rows[:count].reshape(layer.left[key.irrep], -1))
                    rows = rows[count:]
        return [torch.cat(own) for own in weights]

    def _last_contraction(self, z: int) -> Equivariants:
        """Return the last PCA's columns that pairs take, followed by their product with the on-site weights."""
        correlations, kinds = self.features.atoms[symbols((z,))], self.features.tuples.values()
        contraction, order = correlations.contractions[-1], len(correlations.contractions)
        merged = {}
        for irrep in contraction.inputs if contraction.weights else ():
            columns = contraction.weights[str(irrep)] * contraction.scale
            taken = max((kind.taken[order].get(irrep, 0) for kind in kinds if len(kind.taken) > order), default=0)
            own = [w[-1] for s, w in self.by_order.items() if (s.elements, s.irrep, len(w)) == ((z,), irrep, order)]
            merged[irrep] = torch.cat(
                [columns[:, :taken], *(columns @ weight for weight in own)], dim=1
            )  # (raw, c + Q)
        return merged

    def _atoms(self, z: int, density: Equivariants, values: Sectors) -> list[Equivariants]:
        """Add the terms of one element's atoms to `values`, and return their features of each order."""
        correlations, merged = self.features.atoms[symbols((z,))], self.last[z]
        powers = correlations(density, len(correlations.contractions) - bool(merged))
        n_plain = len(powers)
        if merged and powers:
            powers.append(correlations.iterations[-1].contracted(powers[-1], powers[0], merged))
        elif merged:
            powers.append({irrep: density[irrep] @ x.to(density[irrep]) for irrep, x in merged.items()})
        for sector in (sector for sector in values if sector.elements == (z,)):
            for order, (power, weight) in enumerate(zip(powers, self.by_order[sector], strict=False)):
                if sector.irrep in power:
                    x = power[sector.irrep]
                    values[sector] += x @ weight.to(x) if order < n_plain else x[..., -weight.shape[1] :]
        return powers

    def _pairs(self, kind: Elements, batch: Batch, powers: Powers, rotations: Rotations, values: Sectors) -> None:
        """Add the terms of one kind of pair to `values`."""
        module, tuples = self.features.tuples[symbols(kind)], batch.tuples[kind]
        radial = module.radial(self.features.expansion(batch.vectors(tuples)))[SCALAR]  # (pair, 1, n)
        rows = batch.rows[tuples.atoms]  # (pair, end)
        for nu, taken in enumerate(module.taken):
            ends = [{SCALAR: torch.ones_like(radial[..., :1])}] * 2
            if nu:
                ends = [leading(powers[z][nu - 1], taken) for z in kind]
                ends = [
                    {k: x.contiguous().index_select(0, rows[:, n]) for k, x in end.items()}
                    for n, end in enumerate(ends)
                ]
            blocks = symmetrise(ends, kind, [key for key in module.channels if key.irrep in taken])
            for sector, inputs in self.head.frame.split(blocks, rotations, self.head.inputs).items():
                if sector in values:
                    terms = inputs @ self.by_order[sector][nu].to(inputs)  # (pair, component, q) @ (q, n × Q)
                    terms = terms.unflatten(-1, (-1, values[sector].shape[-1]))  # (pair, component, n, Q)
                    values[sector] += (terms * radial[:, :, : terms.shape[2], None]).sum(dim=2)
