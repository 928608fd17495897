"""Models of a tensor on atoms, pairs or triples."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import check_positions, require_molecule
from ncenter_torch.errors import InputError, require_choice, require_count
from ncenter_torch.models.model import Model
from ncenter_torch.structures.tensors import EXCHANGES, PropertyBlocks
from ncenter_torch.symmetry.equivariants import Irrep


class PropertyModel(Model):
    """Predicts an array (atom, ..., atom) for a scalar, or (atom, ..., atom, 2λ+1) with μ = -λ..λ.

    Args:
        kinds: the elements, pairs and triples that it serves.
        n_centers: the number of atom indices.
        lam, sigma: λ, and the parity: +1 for a tensor, -1 for a pseudotensor.
        exchange: `symmetric`, `antisymmetric` or `none`: what swapping two indices does.
    """

    target = "property"

    def __init__(
        self,
        kinds: Iterable[Sequence[int]],
        n_centers: int = 2,
        lam: int = 0,
        sigma: int = 1,
        exchange: str = "symmetric",
        **shared: Any,
    ) -> None:
        require_choice("n_centers", n_centers, (1, 2, 3))
        require_count("lam", lam, least=0)
        require_choice("sigma", sigma, (1, -1))
        served = [tuple(kind) for kind in kinds if len(kind) <= n_centers]
        layout = PropertyBlocks(served, n_centers, Irrep(lam, sigma), exchange)
        if not layout.channels:
            raise InputError(f"no training structure has {n_centers} atoms within the pair cutoff.")
        super().__init__(layout, served, **shared)
        self.settings |= {"n_centers": n_centers, "lam": lam, "sigma": sigma, "exchange": exchange}

    def checked_values(self, atoms: Atoms, values: Any) -> np.ndarray:
        """Return a user's array in float64, or refuse one that is not what this model is for."""
        array, shape = np.asarray(values), self.layout.shape(len(atoms))
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError("its values are not all finite real numbers.")
        if array.shape != shape and not (self.settings["lam"] == 0 and array.shape == (*shape, 1)):
            raise InputError(f"its values have shape {array.shape}, but {shape} is expected.")
        array = array.reshape(shape).astype(np.float64)
        sign = EXCHANGES[self.settings["exchange"]]
        for axis in range(1, self.layout.n_centers if sign else 0):
            defect = np.abs(array - sign * array.swapaxes(0, axis)).max()
            if defect > 1e-4 * np.abs(array).max() + 1e-10:
                raise InputError(f"its values are not {self.settings['exchange']}: they deviate by {defect:.3g}.")
        return array

    def require_served(self, atoms: Atoms) -> None:
        """An array (atom, atom) has no place for the images of a crystal's pairs."""
        if self.layout.n_centers > 1:
            require_molecule(atoms, "properties of pairs and triples")

    def _check(self, atoms: Atoms) -> None:
        check_positions(atoms)
        self.require_served(atoms)
        super()._check(atoms)
