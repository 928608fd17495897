"""A model's predictions as the start of an SCF."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.storage.layout import CUSTOM_BASIS
from ncenter_torch.errors import InputError

if TYPE_CHECKING:
    from ncenter_torch.chemistry.molecule import Mole

log = logging.getLogger(__name__)


class PredictedGuess:
    """Gives the density for a Mole in any basis. Where the model cannot, it says why, once, and gives none."""

    def __init__(self, model: Any) -> None:
        if model.target not in ("fock", "lowdin", "density") or model.theory.basis == CUSTOM_BASIS:
            raise InputError("only a model of fock, lowdin or density in a basis that PySCF knows can start an SCF.")
        self.model, self.said = model, set[str]()
        self.theory: Theory = model.theory

    def serves(self, mol: "Mole") -> bool:
        try:
            self.model.check([mol], ["the molecule"])
        except InputError:
            return False
        return True

    def density(self, mol: "Mole") -> np.ndarray | None:
        from ncenter_torch.chemistry.molecule import from_mole  # loads PySCF

        try:
            prediction = self.model.predict(from_mole(mol), ["the molecule"])
            return None if prediction.doubt else prediction.density_for(mol)  # it has warned of a doubt
        except InputError as error:
            if str(error) not in self.said:
                self.said.add(str(error))
                log.warning("%s The SCF starts from PySCF's own guess.", error)
            return None
