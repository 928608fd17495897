"""PySCF mean-field objects that start from a prediction, and then take the two-grid scheme."""

from typing import Any, Protocol

import numpy as np
from pyscf import dft, gto, lib, scf

from ncenter_torch.chemistry.molecule import require_same_basis
from ncenter_torch.chemistry.solvers import two_grid
from ncenter_torch.chemistry.solvers.scf import functional_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError

_PARTS = {"grids", "nlcgrids", "_numint", "with_df", "with_solvent", "with_x2c"}


class Guess(Protocol):
    """Where the first density comes from."""

    theory: Theory

    def serves(self, mol: gto.Mole) -> bool: ...
    def density(self, mol: gto.Mole) -> np.ndarray | None: ...


class Accelerated(two_grid.Transparent):
    """Mixed into the class of a mean-field object. It changes how `kernel` gets to the result, and nothing else."""

    __name_mixin__ = "Accelerated"
    _guess: Guess | None
    _was_predicted = False  # whether the orbitals descend from a prediction

    def scf(self: Any, dm0: np.ndarray | None = None, **settings: Any) -> float:
        is_restart = dm0 is None and self.mo_coeff is not None and self.mo_occ is not None
        is_open = dm0 is None and not is_restart and not self._has_own_start()
        predicted = self._guess.density(self.mol) if self._guess and is_open else None
        self._was_predicted = predicted is not None or (is_restart and self._was_predicted)
        start = self.make_rdm1() if is_restart else dm0 if predicted is None else predicted
        if self._can_take_two_grids() and not settings.keys() - {"dump_chk"}:
            self.dump_flags()
            self.build(self.mol)
            self.converged = False
            if two_grid.solve(self, start, is_restart or (predicted is not None and self._is_close())) is not None:
                if self.chkfile and settings.get("dump_chk", True):
                    scf.chkfile.dump_scf(self.mol, self.chkfile, self.e_tot, self.mo_energy, self.mo_coeff, self.mo_occ)
                self._finalize()
                return self.e_tot
        else:
            energy = super().scf(start, **settings)  # type: ignore[misc]
            if self.converged or predicted is None or self.max_cycle <= 0:
                return energy
            self.mo_coeff = None
        return super().scf(dm0, **settings)  # type: ignore[misc]  # as if there were no model

    def reset(self: Any, mol: gto.Mole | None = None) -> Any:
        """A scanner would start from its last geometry's orbitals. Where a prediction is better, it forgets them."""
        super().reset(mol)  # type: ignore[misc]
        follows_model = isinstance(self, lib.SinglePointScanner) and self._was_predicted
        if follows_model and not self._has_own_start() and self._is_close() and self._guess.serves(self.mol):
            self.mo_coeff = None
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle cannot find a class that was made on the fly."""
        mixin, *rest = type(self).__bases__
        return (_blank, tuple(rest), self.__getstate__()) if mixin is Accelerated else super().__reduce_ex__(protocol)

    def _has_own_start(self: Any) -> bool:
        """Tell whether the start may select another state than the model's, as that of an unrestricted singlet does."""
        is_unrestricted = isinstance(self, scf.uhf.UHF)
        if not (is_unrestricted or isinstance(self, scf.hf.RHF)) or (is_unrestricted and not self.mol.spin):
            return True
        return not isinstance(self.init_guess, str) or self.init_guess != type(self).init_guess

    def _can_take_two_grids(self: Any) -> bool:
        has_own_loop = self.callback or self.check_convergence or self.diis is not True or self.max_cycle <= 0
        return not (has_own_loop or vars(self).keys() & {"pre_kernel", "post_kernel"}) and two_grid.supports(self)

    def _is_close(self: Any) -> bool:
        """Tell whether the guess is for this very functional and basis."""
        if self._guess is None:
            return False
        theory = self._guess.theory
        try:
            require_same_basis(self.mol, theory)
        except InputError:
            return False
        theirs = "hf" if theory.is_hartree_fock else functional_of(theory)
        return dft.libxc.parse_xc(getattr(self, "xc", "hf")) == dft.libxc.parse_xc(theirs)


def accelerated(solver: scf.hf.SCF, guess: Guess | None) -> scf.hf.SCF:
    """Return a copy of a mean-field object that starts from `guess`, or without one from its own."""
    if not isinstance(solver, scf.hf.RHF | scf.uhf.UHF) or not isinstance(solver.mol, gto.Mole):
        raise InputError(
            f"it takes PySCF's restricted or unrestricted mean-field object of a molecule, such as dft.RKS(mol), "
            f"but this is a {type(solver).__name__}."
        )
    if hasattr(solver, "undo_soscf"):
        raise InputError("it takes the place of the second-order solver, so leave out .newton().")
    own = _with_own_parts(solver.copy())
    own._guess = guess
    return own if isinstance(own, Accelerated) else lib.set_class(own, (Accelerated, type(solver)))


def _with_own_parts(whole: Any) -> Any:
    """PySCF's copies share their grids, solvent and so on, which a run or the user may change. Arrays stay shared."""
    for name, part in list(vars(whole).items()):
        if isinstance(part, dict):
            vars(whole)[name] = part.copy()
        elif name in _PARTS and hasattr(part, "__dict__"):
            vars(whole)[name] = own = object.__new__(type(part))
            vars(own).update(vars(part))
            _with_own_parts(own)
    return whole


def _blank(kind: type) -> Any:
    return object.__new__(lib.make_class((Accelerated, kind)))
