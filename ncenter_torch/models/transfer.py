"""Carrying a trained model's weights into a model that serves more elements or pairs."""

import torch
from ase.data import covalent_radii
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.models.model import Model


@torch.no_grad()
def transfer(old: Model, new: Model) -> None:
    """Copy all that `old` has. On the structures that it served, `new` then predicts the same.

    To the atoms that are known, a neighbour of a new element at first looks like the one closest in size.
    """
    state = new.state_dict()
    for name in state.keys() - old.state_dict().keys():
        if ".network.embeddings." in name:  # what is new enters the trained layers only as it is learned
            state[name].zero_()
    for name, tensor in old.state_dict().items():
        if name.startswith("uncertainty."):  # it describes the old weights
            continue
        if ".contractions.0.weights." in name:
            tensor = _with_new_elements(tensor, old.elements, new.elements)
        if name not in state or state[name].shape != tensor.shape:
            raise InputError(
                "this model cannot take new elements, because the size of its features depends on their number. "
                "That is avoided by a first entry of features.channels of at most n_max times the elements."
            )
        state[name].copy_(tensor)


def _with_new_elements(weights: Tensor, old: list[int], new: list[int]) -> Tensor:
    """Take the weights (element × n, channel) of a density's contraction."""
    nearest = [min(old, key=lambda known: (abs(covalent_radii[known] - covalent_radii[z]), known != z)) for z in new]
    return weights.unflatten(0, (len(old), -1))[[old.index(element) for element in nearest]].flatten(0, 1)
