"""The settings of a target: what a model predicts."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from ncenter_torch.chemistry.checks import check_positions, require_molecule
from ncenter_torch.chemistry.results.stored import TARGETS
from ncenter_torch.errors import InputError
from ncenter_torch.models.baselines import BASELINES
from ncenter_torch.settings import Config, Settings, one_of, under, whole
from ncenter_torch.structures.tensors import EXCHANGES, check_exchange


@dataclass(frozen=True)
class MatrixTarget(Settings):
    """A matrix in an atomic-orbital basis."""

    name: Annotated[str, one_of(*TARGETS)] = "lowdin"
    """`fock`, `lowdin`, `saph`, `saph_nonorthogonal`, `density` or `overlap`."""

    baseline: Annotated[str | None, one_of(*BASELINES)] = None
    """What the head learns the difference from: `coarse_scf`, `gridless_scf`, `relaxed_guess`, `guess`,
    `one_electron`, or None."""

    zero: Literal["free", "labels"] = field(default="free", kw_only=True)
    """A crystal's zero of energy. With `free`, the fit is blind to a constant for each crystal."""

    n_centers: ClassVar[int] = 2


@dataclass(frozen=True)
class PropertyTarget(Settings):
    """A tensor on atoms, pairs or triples: an array (atom, ..., atom), with a last axis μ = -λ..λ unless λ is 0."""

    name: Literal["property"] = "property"
    n_centers: Literal[1, 2, 3] = 2
    lam: Annotated[int, whole(0)] = 0
    sigma: Literal[1, -1] = 1
    """+1 for a tensor, -1 for a pseudotensor."""

    exchange: Annotated[str, one_of(*EXCHANGES)] = "symmetric"
    """What swapping two atom indices does: `symmetric`, `antisymmetric` or `none`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_exchange(self.exchange, self.n_centers)

    def check_structure(self, atoms: Atoms) -> None:
        check_positions(atoms)
        if self.n_centers > 1:  # an array (atom, atom) has no place for the images of a crystal's pairs
            require_molecule(atoms, "properties of pairs and triples")

    def checked_values(self, atoms: Atoms, values: ArrayLike) -> np.ndarray:
        """Return a user's array in float64, or refuse one that is not such a property."""
        array, shape = np.asarray(values), (len(atoms),) * self.n_centers + ((2 * self.lam + 1,) if self.lam else ())
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError("its values are not all finite real numbers.")
        if array.shape != shape and not (self.lam == 0 and array.shape == (*shape, 1)):
            raise InputError(f"its values have shape {array.shape}, but {shape} is expected.")
        array, sign = array.reshape(shape).astype(np.float64), EXCHANGES[self.exchange]
        for axis in range(1, self.n_centers if sign else 0):
            defect = np.abs(array - sign * array.swapaxes(0, axis)).max()
            if defect > 1e-4 * np.abs(array).max() + 1e-10:
                raise InputError(f"its values are not {self.exchange}: they deviate by {defect:.3g}.")
        return array


Target = MatrixTarget | PropertyTarget


def target_for(choice: Target | Config | str | None) -> Target:
    """Return the checked settings that a name, a config group or a settings object stands for."""
    if isinstance(choice, Target):
        return choice
    config = {"name": choice} if isinstance(choice, str) else choice or {}
    with under("target"):
        return (PropertyTarget if config.get("name") == "property" else MatrixTarget).from_config(config)
