"""A linear model of density features, evaluated without ever forming its widest features.

Two steps are linear, and so can change places with the head's weights. The last PCA of an atom is merged into
them. And a pair's radial functions multiply the few outputs rather than the many inputs:

    y_i = Σ_c (x_i W)_c w_c = x_i (W w),        y_ij = Σ_(q n) x_iq R_n(r_ij) w_qn = Σ_n R_n(r_ij) (x_i w_n)

Where the x_i w_n of all kinds of pairs are fewer than the x_i, as in a minimal basis, atoms pass those on instead.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple, TypeGuard, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ncenter_torch.features.correlations import KeptPowers, Powers
from ncenter_torch.features.interface import Features
from ncenter_torch.features.ncenter import NCenterFeatures
from ncenter_torch.features.permutations import symmetrise
from ncenter_torch.heads.frames import BondFrame, Rotations, Sector, Sectors
from ncenter_torch.heads.interface import RidgeHead
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.cutoff import envelope
from ncenter_torch.symmetry.blocks import Blocks, Elements, symbols
from ncenter_torch.symmetry.equivariants import SCALAR, Equivariants, Irrep

Key = TypeVar("Key")


def can_fold(features: Features, head: RidgeHead) -> TypeGuard[NCenterFeatures]:
    """Say whether a linear head works in the bond's frame, on plain density features with a radial second center."""
    if type(features) is not NCenterFeatures or features.n_centers != 2:
        return False
    return isinstance(head.frame, BondFrame) and list(features.expansion.channels) == [SCALAR]


class _Source(NamedTuple):
    """Features of atoms, as pairs take them."""

    element: int
    order: int
    irrep: Irrep


@dataclass
class _Term:
    sector: Sector
    source: _Source
    weight: Tensor  # (channel, radial function × Q)


class FoldedLinear:
    """Gives what `head(features(batch), batch)` gives, for the weights as they are now."""

    def __init__(self, features: NCenterFeatures, head: RidgeHead) -> None:
        self.features, self.head = features, head
        self.matrices = {sector: head.readouts[str(sector)].matrix() for sector in head.n_outputs}
        self.of_atoms = {sector: self._by_order(sector) for sector in head.n_outputs if len(sector.elements) == 1}

        sectors = sorted(head.n_outputs.keys() - self.of_atoms.keys(), key=str)  # so each kind's are together
        terms = [term for sector in sectors for term in self._terms(sector)]
        self.passed_on: dict[_Source, Tensor] = {}  # (channel, what the pairs make of it)
        self.ranges: dict[tuple[Elements, _Source], slice] = {}  # each kind's part of that
        for source, own in _grouped(terms, lambda term: term.source).items():
            self._pass_on(source, own)
        by_order = _grouped(terms, lambda term: (term.sector, term.source.order))
        self.of_pairs = {key: torch.cat([term.weight for term in own]) for key, own in by_order.items()}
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

    def _by_order(self, sector: Sector) -> list[Tensor]:
        """Return the weights (input, Q) of a sector of atoms, for each order."""
        shapes = self.features.atoms[symbols(sector.elements)].channels[: self.features.nu]
        return list(self._slopes(sector).split([shape.get(sector.irrep, 0) for shape in shapes]))  # type: ignore[arg-type]

    def _slopes(self, sector: Sector) -> Tensor:
        return self.matrices[sector][int(sector.invariant) :]

    def _terms(self, sector: Sector) -> Iterator[_Term]:
        """Cut the weights of a sector of pairs into those of each input, in the order of their rows."""
        rows, kind = self._slopes(sector), sector.elements
        layers = [chain[0] for chain in self.features.tuples[symbols(kind)].chains]
        for key in (key for key in self.head.inputs if key.elements == kind and sector in self.head.frame.sectors(key)):
            for z, (order, layer) in product(dict.fromkeys(kind), enumerate(layers)):
                if count := layer.channels.get(key.irrep, 0):
                    yield _Term(sector, _Source(z, order, key.irrep), rows[:count].reshape(layer.left[key.irrep], -1))
                    rows = rows[count:]

    def _pass_on(self, source: _Source, terms: list[_Term]) -> None:
        """If pairs make fewer numbers of an atom's channels than they take, let the atom make those numbers."""
        taken, widths = max(len(term.weight) for term in terms), [term.weight.shape[1] for term in terms]
        if source.order == 0 or sum(widths) >= taken:
            return
        start, columns = 0, []
        for kind, group in groupby(terms, key=lambda term: term.sector.elements):
            own = list(group)
            joined = torch.cat([term.weight for term in own], dim=1)
            columns.append(pad(joined, (0, 0, 0, taken - len(joined))))
            self.ranges[kind, source], start = slice(start, start + joined.shape[1]), start + joined.shape[1]
            identity = torch.eye(joined.shape[1], dtype=joined.dtype, device=joined.device)
            for term, picked in zip(own, identity.split([term.weight.shape[1] for term in own], dim=1), strict=True):
                term.weight = picked
        self.passed_on[source] = torch.cat(columns, dim=1)

    def _last_contraction(self, z: int) -> Equivariants:
        """Return the last PCA's columns that pairs take, followed by their product with the on-site weights."""
        correlations, kinds = self.features.atoms[symbols((z,))], self.features.tuples.values()
        contraction, order = correlations.contractions[-1], len(correlations.contractions)
        merged = {}
        for irrep in contraction.inputs if contraction.weights else ():
            columns = contraction.weights[str(irrep)]
            taken = max((kind.taken[order].get(irrep, 0) for kind in kinds if len(kind.taken) > order), default=0)
            own = [w[-1] for s, w in self.of_atoms.items() if (s.elements, s.irrep, len(w)) == ((z,), irrep, order)]
            for_pairs = self._for_pairs(_Source(z, order, irrep), columns[:, :taken])
            merged[irrep] = contraction.scale * torch.cat([for_pairs, *(columns @ weight for weight in own)], dim=1)
        return merged

    def _for_pairs(self, source: _Source, channels: Tensor) -> Tensor:
        if (matrix := self.passed_on.get(source)) is None:
            return channels
        return channels[..., : len(matrix)] @ matrix.to(channels)

    def _atoms(self, z: int, density: Equivariants, values: Sectors) -> list[Equivariants]:
        """Add the terms of one element's atoms to `values`, and return what pairs take of each order."""
        correlations, merged = self.features.atoms[symbols((z,))], self.last[z]
        powers = correlations(density, len(correlations.contractions) - bool(merged))
        n_plain = len(powers)
        if merged and powers:
            powers.append(correlations.iterations[-1].contracted(powers[-1], powers[0], merged))
        elif merged:
            powers.append({irrep: density[irrep] @ x.to(density[irrep]) for irrep, x in merged.items()})
        for sector in (sector for sector in values if sector.elements == (z,)):
            for order, (power, weight) in enumerate(zip(powers, self.of_atoms[sector], strict=False)):
                if sector.irrep in power:
                    x = power[sector.irrep]
                    values[sector] += x @ weight.to(x) if order < n_plain else x[..., -weight.shape[1] :]
        for order, power in enumerate(powers[:n_plain], start=1):
            powers[order - 1] = {irrep: self._for_pairs(_Source(z, order, irrep), x) for irrep, x in power.items()}
        return powers

    def _pairs(self, kind: Elements, batch: Batch, powers: Powers, rotations: Rotations, values: Sectors) -> None:
        """Add the terms of one kind of pair to `values`."""
        module, tuples = self.features.tuples[symbols(kind)], batch.tuples[kind]
        radial = module.radial(self.features.expansion(batch.vectors(tuples)))[SCALAR]  # (pair, 1, n)
        rows = batch.rows[tuples.atoms]  # (pair, end)
        for nu, taken in enumerate(module.taken):
            ends = [{SCALAR: torch.ones_like(radial[..., :1])}] * 2
            for end, z in enumerate(kind if nu else ()):
                ranges = {k: self.ranges.get((kind, _Source(z, nu, k)), slice(count)) for k, count in taken.items()}
                own = {k: powers[z][nu - 1][k][..., columns].contiguous() for k, columns in ranges.items()}
                ends[end] = {k: x.index_select(0, rows[:, end]) for k, x in own.items()}
            blocks = symmetrise(ends, kind, [key for key in module.channels if key.irrep in taken])
            for sector, inputs in self.head.frame.split(blocks, rotations, self.head.inputs).items():
                if sector in values:
                    terms = inputs @ self.of_pairs[sector, nu].to(inputs)  # (pair, component, q) @ (q, n × Q)
                    terms = terms.unflatten(-1, (-1, values[sector].shape[-1]))  # (pair, component, n, Q)
                    values[sector] += (terms * radial[:, :, : terms.shape[2], None]).sum(dim=2)


def _grouped(terms: list[_Term], key: Callable[[_Term], Key]) -> dict[Key, list[_Term]]:
    groups: dict[Key, list[_Term]] = {}
    for term in terms:
        groups.setdefault(key(term), []).append(term)
    return groups
