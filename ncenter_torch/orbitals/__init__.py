"""Orbital bases, the map between matrices and (Q, λ) blocks, the Löwdin and SAPH forms, and bands."""

from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.kspace import bands
from ncenter_torch.orbitals.sparse import BlockMatrix
from ncenter_torch.orbitals.spectra import lowdin

__all__ = ["Basis", "BlockMatrix", "MatrixBlocks", "bands", "lowdin"]
