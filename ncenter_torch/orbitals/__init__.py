"""Orbital bases, the map between matrices and (Q, λ) blocks, and the Löwdin and SAPH forms."""

from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.orbitals.spectra import lowdin

__all__ = ["Basis", "MatrixBlocks", "lowdin"]
