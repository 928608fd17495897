"""The paper's N-center features of a batch, from the density to the symmetrised blocks."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import combinations, combinations_with_replacement
from typing import Any

import torch
from torch import nn

from ncenter_torch.errors import InputError, about, require_count
from ncenter_torch.features.centers import TupleFeatures
from ncenter_torch.features.contraction import PCA, Gather, alone
from ncenter_torch.features.correlations import Correlations
from ncenter_torch.features.density import Density, GaussianExpansion
from ncenter_torch.features.orders import ByOrder, Order, by_order
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements, exchanges, select, symbols
from ncenter_torch.symmetry.equivariants import (
    Equivariants,
    at_most,
    concatenate,
    irreps_up_to,
    total_channels,
)


def all_keys(elements: Iterable[int], lambda_max: int, n_centers: int = 2) -> list[BlockKey]:
    """Return the keys of all atoms, pairs, ... of these elements, with both parities up to `lambda_max`."""
    heaviest_first = sorted(set(map(int, elements)), reverse=True)
    kinds = [kind for n in range(n_centers) for kind in combinations_with_replacement(heaviest_first, n + 1)]
    return [BlockKey(k, eta, irrep) for k in kinds for eta in exchanges(k) for irrep in irreps_up_to(lambda_max)]


def primary_channels(channels: Mapping[BlockKey, int]) -> dict[BlockKey, int]:
    """Return the leading channels that a network reads. It makes its own products of atoms and bonds."""
    return {key: min(count, 48) for key, count in channels.items() if len(key.elements) == 1}


class NCenterFeatures(nn.Module):
    """Density correlations of atoms, pairs and triples, of all orders up to ν, as `Blocks`.

    A setting that is given by order takes a list whose last entry repeats, or one value for all orders;
    None keeps everything. Keys that these settings cannot reach, such as ν=1 pseudotensors on atoms, are
    missing from `channels` and from the result. Call `fit` before use if any setting contracts.

    Args:
        keys: the blocks to compute; see `all_keys`.
        density: the arguments of `GaussianExpansion` for the neighbour density.
        pair: the same for the Gaussians of the second and third center. Its cutoff limits the pairs.
        nu, pair_nu: the highest order on atoms, and on pairs and triples.
        lambda_max: for ν = 1, 2, ..., the highest λ that enters an order and that it passes on; None for l_max.
        channels: for ν = 1, 2, ..., the principal components kept. ν=1 is the data-optimal radial basis.
        product_channels: for ν = 2, 3, ..., how many leading channels of each factor enter the product.
        pair_channels: for ν = 1, 2, ..., how many leading channels of an atom enter its pairs.
        pair_radial: for ν = 0, 1, ..., how many data-optimal radial functions the added centers have.
        trainable: let gradient training change the contractions.
        elements: the elements of the density, if there are more than `keys` mention.

    >>> from ase.build import molecule
    >>> from ncenter_torch.symmetry import Irrep
    >>> features = NCenterFeatures(all_keys([1, 8], lambda_max=1), density={"n_max": 2, "l_max": 1})
    >>> blocks = features(Batch.from_structures([molecule("H2O")], cutoff=4.0))
    >>> blocks[BlockKey((8, 1), 0, Irrep(1, -1))].shape
    torch.Size([2, 3, 16])
    """

    def __init__(
        self,
        keys: Iterable[BlockKey],
        density: Mapping[str, Any] | None = None,
        pair: Mapping[str, Any] | None = None,
        nu: int = 2,
        pair_nu: int = 1,
        lambda_max: ByOrder = None,
        channels: ByOrder = None,
        product_channels: ByOrder = None,
        pair_channels: ByOrder = None,
        pair_radial: ByOrder = None,
        trainable: bool = False,
        elements: Iterable[int] = (),
    ) -> None:
        super().__init__()
        require_count("nu", nu)
        require_count("pair_nu", pair_nu, least=0)
        wanted = dict.fromkeys(keys)
        kinds = list(dict.fromkeys(key.elements for key in wanted))
        self.n_centers = max(map(len, kinds))
        self.nu, self.pair_nu = nu, pair_nu if self.n_centers > 1 else 0
        with about("density"):
            self.density = Density({*elements, *(z for kind in kinds for z in kind)}, **(density or {}))
        with about("pair"):
            self.expansion = GaussianExpansion(**{**(density or {}), **(pair or {})})
        self.cutoff, self.pair_cutoff = self.density.cutoff, self.expansion.cutoff

        n, l_max = max(nu, self.pair_nu), max(self.density.channels).lam
        orders = list(
            map(
                Order,
                [l_max if lam is None else lam for lam in by_order("lambda_max", lambda_max, n, least=0)],
                by_order("channels", channels, n),
                [None, *by_order("product_channels", product_channels, n - 1)],
                by_order("pair_channels", pair_channels, n),
            )
        )
        self.channels: dict[BlockKey, int] = {}
        self.atoms: Any = nn.ModuleDict()
        for element in self.density.elements:
            own = list(select(wanted, (element,)))
            correlations = Correlations(self.density.channels, orders, own, nu, self.pair_nu, trainable)
            self.atoms[symbols((element,))] = correlations
            total = total_channels(correlations.channels[:nu])
            self.channels |= {BlockKey((element,), 0, irrep): total[irrep] for irrep in own if irrep in total}

        powers = [
            at_most(shape, order.pair_channels, order.lambda_max)
            for shape, order in zip(correlations.channels[: self.pair_nu], orders, strict=False)
        ]
        radial, carried = by_order("pair_radial", pair_radial, self.pair_nu + 1), irreps_up_to(orders[0].lambda_max)
        self.tuples: Any = nn.ModuleDict()
        for kind in (kind for kind in kinds if len(kind) > 1):
            own_keys = [key for key in wanted if key.elements == kind]
            features = TupleFeatures(own_keys, self.expansion.channels, powers, radial, carried, trainable)
            self.tuples[symbols(kind)] = features
            self.channels |= features.channels
        self.primary = primary_channels(self.channels)

    def forward(self, batch: Batch) -> Blocks:
        """Return the blocks of the kinds of atoms, pairs and triples that the batch contains."""
        if self.n_centers > batch.n_centers or (self.n_centers > 1 and self.pair_cutoff > batch.pair_cutoff):
            raise InputError(f"the batch needs n_centers={self.n_centers} and pair_cutoff={self.pair_cutoff}.")
        return self._blocks(batch, {z: self._atoms(z)(density) for z, density in self.densities(batch).items()})

    def in_pieces(self, pieces: Iterable[Batch]) -> Iterator[tuple[Blocks, Batch]]:
        """Yield each of `Batch.pieces` with its blocks. Of the atoms, only what enters their pairs is kept."""
        parts: dict[int, list[list[Equivariants]]] = {}
        kept: dict[int, list[Equivariants]] = {}
        for piece in pieces:
            ((kind, tuples),) = piece.tuples.items()
            if len(kind) == 1:
                powers = self._atoms(kind[0])(self.density.around(piece, tuples.atoms[:, 0]))
                parts.setdefault(kind[0], []).append(powers[: self.pair_nu])
                yield self._blocks(piece, {kind[0]: powers}), piece
                continue
            for z in list(parts):
                orders = zip(*parts.pop(z), strict=True)
                kept[z] = [{irrep: torch.cat([x[irrep] for x in order]) for irrep in order[0]} for order in orders]
            yield self._blocks(piece, kept), piece

    def _blocks(self, batch: Batch, powers: Mapping[int, list[Equivariants]]) -> Blocks:
        blocks: Blocks = {}
        for kind, tuples in batch.tuples.items():
            if len(kind) == 1:
                wanted = select(self.channels, kind)
                orders = ({k: x for k, x in power.items() if k in wanted} for power in powers[kind[0]][: self.nu])
                blocks |= {BlockKey(kind, 0, irrep): x for irrep, x in concatenate(orders).items()}
            elif symbols(kind) in self.tuples:
                points, rows = batch.points(tuples), batch.rank[tuples.atoms]
                blocks |= self.tuples[symbols(kind)](self.expansion, points, [powers[z] for z in kind], rows)
        return blocks

    @torch.no_grad()
    def fit(self, batches: Collection[Batch], known: Collection[Elements] = (), gather: Gather = alone) -> None:
        """Fit the contractions to structures, with one pass over `batches` for each order.

        Those of the `known` kinds stay as they are.
        """
        radial = {
            name: PCA(features.radial) for name, features in self.tuples.items() if features.elements not in known
        }
        for batch in batches:
            for kind, tuples in batch.tuples.items():
                if symbols(kind) in radial:
                    for first, second in combinations(batch.points(tuples).unbind(dim=1), 2):
                        radial[symbols(kind)].add(self.expansion(second - first))
        for pca in radial.values():
            pca.finish(gather)

        for done in range(max(self.nu, self.pair_nu)):
            fits = {z: PCA(self._atoms(z).contractions[done]) for z in self.density.elements if (z,) not in known}
            for batch in batches if fits else ():
                for z, density in self.densities(batch).items():
                    if z in fits:
                        fits[z].add(self._atoms(z).next_order(density, self._atoms(z)(density, done)))
            for pca in fits.values():
                pca.finish(gather)

    def floats_per_sample(self, kind: Elements) -> int:
        """Return about how many numbers one atom, pair or triple takes on its way through `forward`."""
        shapes = [{key.irrep: n} for key, n in self.channels.items() if key.elements == kind]
        if len(kind) == 1:
            shapes += [contraction.inputs for contraction in self._atoms(kind[0]).contractions]
        return sum(irrep.dim * count for shape in shapes for irrep, count in shape.items())

    def _atoms(self, element: int) -> Any:
        return self.atoms[symbols((element,))]

    def densities(self, batch: Batch) -> dict[int, Equivariants]:
        """Return the density coefficients of each element's atoms."""
        density = self.density(batch)
        return {
            kind[0]: {irrep: values.index_select(0, tuples.atoms[:, 0]) for irrep, values in density.items()}
            for kind, tuples in batch.tuples.items()
            if len(kind) == 1
        }
