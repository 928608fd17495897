"""The level of theory, and the electronic state of a structure. Nothing here imports PySCF."""

from dataclasses import dataclass

from ase import Atoms

from ncenter_torch.errors import InputError


@dataclass(frozen=True)
class Theory:
    """How a Fock matrix was, or is to be, computed."""

    basis: str = "def2-svp"
    """The name of a spherical basis that PySCF knows."""

    method: str = "hf"
    """`hf`, or a density functional by PySCF's name."""

    density_fit: bool = False

    ecp: str | None = "auto"
    """An ECP's name, `auto` for the one that belongs to the basis, or None for all electrons."""

    grid_level: int = 4
    """The DFT integration grid; Hartree-Fock does not use it."""


def charge_of(atoms: Atoms) -> int:
    """Return the total charge, `atoms.info["charge"]`, which is 0 if absent."""
    return _whole_number(atoms, "charge")


def spin_of(atoms: Atoms) -> int:
    """Return the number of unpaired electrons, `atoms.info["spin"]`, which is 0 if absent."""
    return _whole_number(atoms, "spin")


def _whole_number(atoms: Atoms, key: str) -> int:
    value = atoms.info.get(key, 0)
    try:
        if float(value) == round(float(value)):
            return round(float(value))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"its {key} is {value!r}, but must be a whole number.")
