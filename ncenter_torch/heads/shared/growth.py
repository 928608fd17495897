"""The same weights in two shared networks, of which one has further elements and shells."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import product
from threading import RLock

import numpy as np
import torch
from torch import Tensor, nn

from ncenter_torch.heads.shared.padding import Channel, Padding
from ncenter_torch.heads.shared.reader import Dimensions, IntegralReader

Axes = tuple[Sequence[Hashable] | None, ...]
"""What each place along the leading axes of a tensor stands for. None is an axis that does not grow."""

Places = dict[str, list[list[int]]]
"""For each tensor of the smaller network and each of its axes, where its entries are in the larger one's."""

_SWAPPING = RLock()
"""`functional_call` swaps a network's weights while it runs, so two threads must not be in it together."""


def places_of(small: nn.Module, small_axes: dict[str, Axes], large_axes: dict[str, Axes]) -> Places:
    places = {name: [list(range(size)) for size in tensor.shape] for name, tensor in small.state_dict().items()}
    for name, own in places.items():
        for axis, (few, many) in enumerate(zip(small_axes.get(name, ()), large_axes.get(name, ()), strict=True)):
            if few is not None and many is not None:
                index = {label: place for place, label in enumerate(many)}
                own[axis] = [index[label] for label in few]
    return places


@torch.no_grad()
def grow(old: nn.Module, new: nn.Module, places: Places) -> None:
    """Copy the weights to their new places, so that the results for the old elements stay as they are."""
    state = new.state_dict()
    for name, tensor in old.state_dict().items():
        state[name][np.ix_(*places[name])] = tensor.to(state[name])


@torch.no_grad()
def shrink(old: nn.Module, new: nn.Module, places: Places) -> None:
    """Give a smaller network its part of the weights."""
    state = old.state_dict()
    for name, tensor in new.state_dict().items():
        tensor.copy_(state[name][np.ix_(*places[name])])


class Narrowed:
    """Runs a smaller network on its part of a larger one's weights, and so gives that one's results sooner.

    Args:
        network: the smaller one, whose own weights are never used.
    """

    def __init__(self, network: nn.Module, places: Places) -> None:
        self.network = network
        self.places = {name: [torch.tensor(axis, device="cpu") for axis in own] for name, own in places.items()}

    def __call__(self, large: nn.Module, *arguments: object) -> dict:
        device = next(large.parameters()).device
        if next(iter(self.places.values()))[0].device != device:
            self.places = {name: [axis.to(device) for axis in own] for name, own in self.places.items()}
        state = {name: x.to(device) for name, x in self.network.named_buffers() if name not in self.places}
        for name, tensor in large.state_dict(keep_vars=True).items():
            if name in self.places:
                state[name] = _part(tensor, self.places[name])
        with _SWAPPING:
            return torch.func.functional_call(self.network, state, arguments)


def axes_of(network: Dimensions, reader: IntegralReader | None) -> dict[str, Axes]:
    elements, padding, n = network.elements, network.padding, network.n_matrices
    axes: dict[str, Axes] = {"atom_embedding": (elements,), "end_embedding": (elements,)}
    axes |= _of_sizes("sizes", elements, padding)
    axes["tables.pair"] = axes["tables.site"] = elements, elements, None, None, padding.by_axial[0]
    axes["tables.constant"] = elements, None, padding.by_axial[0]
    of_pairs, of_atoms = _columns(2 * n, enumerate(padding.by_axial)), _columns(n, padding.by_irrep.items())
    for key, own in of_pairs.items():
        axes |= dict.fromkeys([f"pair_out.{key}", f"factors.{key}", f"reader.pair_bypass.out.{key}"], (None, own))
    for key, own in of_atoms.items():
        axes |= dict.fromkeys([f"atom_out.{key}", f"reader.atom_bypass.out.{key}"], (None, own))
    if reader:
        axes |= _of_sizes("reader.sizes", elements, reader.padding)
        for name, groups, bypass in (
            ("pair", enumerate(reader.padding.by_axial), reader.pair_bypass),
            ("atom", reader.padding.by_irrep.items(), reader.atom_bypass),
        ):
            axes |= {f"reader.{name}_in.{key}": (own,) for key, own in _columns(reader.n_matrices, groups).items()}
            gates = [(key, column) for key, width in bypass.widths.items() for column in range(width)]
            axes[f"reader.{name}_bypass.gates"] = None, gates
    return axes


def _part(tensor: Tensor, places: list[Tensor]) -> Tensor:
    for axis, own in enumerate(places):
        if len(own) < tensor.shape[axis]:  # labels are sorted, so an axis that is whole is also in order
            tensor = tensor.index_select(axis, own)
    return tensor


def _columns(n_matrices: int, groups: Iterable[tuple[object, list[Channel]]]) -> dict[str, list[tuple[int, Channel]]]:
    return {str(key): list(product(range(n_matrices), channels)) for key, channels in groups}


def _of_sizes(name: str, elements: list[int], padding: Padding) -> dict[str, Axes]:
    own = elements, None, padding.shells, padding.shells
    return {f"{name}.mean": own, f"{name}.of_atoms": own, f"{name}.of_pairs": (elements, *own)}
