"""The batch: atoms, pairs and triples of many structures, with cell shifts."""

from ncenter_torch.structures.batch import Batch, Tuples

__all__ = ["Batch", "Tuples"]
