"""The charge, the spin and the electric field of a structure. Nothing here imports PySCF."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.errors import InputError

_SPELLINGS = {
    "charge": "charge totalcharge totcharge netcharge formalcharge molecularcharge pubchemtotalcharge chrg chg",
    "unpaired": "unpaired unpairedelectrons nunpaired numunpaired numunpairedelectrons nopen uhf",
    "multiplicity": "multiplicity mult mul spinmultiplicity spinmult molecularmultiplicity totalspinmultiplicity",
    "spin": "spin totalspin",  # either of the last two
}
_MEANINGS = {key: meaning for meaning, keys in _SPELLINGS.items() for key in keys.split()}
_SPINS = ("unpaired", "multiplicity", "spin")
_MULTIPLETS = {"singlet": 1, "doublet": 2, "triplet": 3, "quartet": 4, "quintet": 5, "sextet": 6}
_NESTED = ("key_value_pairs", "data")  # where a row of an ASE database puts its entries

Statement = tuple[str, str, int]  # key, meaning, value


def charge_of(atoms: Atoms) -> int:
    """Return the total charge: what `atoms.info` states, or else the sum of ASE's initial charges."""
    if stated := _statements(atoms.info, ("charge",)):
        return _agreed(stated, {value for _, _, value in stated})
    return _total(atoms, "initial_charges")


def spin_of(atoms: Atoms) -> int:
    """Return the unpaired electrons: what `atoms.info` states, or else the sum of ASE's initial magnetic moments.

    Some data sets mean the multiplicity by `spin`. Only one of the two meanings fits the electron count's parity.
    The moments of ASE's own molecules belong to the neutral ones, so they do not count beside a stated charge.
    """
    if stated := _statements(atoms.info, _SPINS):
        return _agreed(stated, {_unpaired(atoms, meaning, value) for _, meaning, value in stated})
    return 0 if states_charge(atoms) and charge_of(atoms) else abs(_total(atoms, "initial_magmoms"))


def moments_of(atoms: Atoms) -> np.ndarray:
    """Return the magnetic moment that each atom starts with: ASE's initial ones, or else equal shares of the spin."""
    moments = np.asarray(atoms.arrays.get("initial_magmoms", np.zeros(len(atoms))), dtype=np.float64)
    if moments.ndim == 2:
        axis = moments[np.linalg.norm(moments, axis=1).argmax()]
        if not np.allclose(np.cross(moments, axis), 0, atol=1e-3):
            raise InputError("its magnetic moments are not collinear, but only collinear ones are served.")
        moments = moments @ axis / (np.linalg.norm(axis) or 1)
    if not np.isfinite(moments).all():
        raise InputError("its magnetic moments are not all finite.")
    return moments if moments.any() else np.full(len(atoms), spin_of(atoms) / len(atoms))


def field_of(atoms: Atoms) -> np.ndarray:
    """Return the uniform electric field in atomic units, `atoms.info["field"]`, which is zero if absent."""
    value = atoms.info.get("field", (0.0, 0.0, 0.0))
    try:
        field = np.array(value, dtype=np.float64)
        if field.shape == (3,) and np.isfinite(field).all():
            return field
    except (TypeError, ValueError):
        pass
    raise InputError(f"its field is {value!r}, but must be three finite numbers.")


def states_charge(atoms: Atoms) -> bool:
    return bool(_statements(atoms.info, ("charge",)))


def states_spin(atoms: Atoms) -> bool:
    return bool(_statements(atoms.info, _SPINS))


def state_of(atoms: Atoms) -> dict[str, Any]:
    """Return `charge`, `spin` and `field` as entries for `info`, without those that are zero by default."""
    state: dict[str, Any] = {"field": field_of(atoms)} if "field" in atoms.info else {}
    if (charge := charge_of(atoms)) or states_charge(atoms):
        state["charge"] = charge
    if (spin := spin_of(atoms)) or states_spin(atoms):
        state["spin"] = spin
    return state


def respell_state(atoms: Atoms) -> None:
    """Replace all that `atoms.info` says of the state by `charge` and `spin`, once the structure is checked."""
    state = state_of(atoms)
    replaced = {key for key, _, _ in _statements(atoms.info, tuple(_SPELLINGS))}
    replaced |= {key for key in _NESTED if isinstance(atoms.info.get(key), Mapping)}
    atoms.info = {key: value for key, value in atoms.info.items() if key not in replaced} | state


@lru_cache(maxsize=1024)
def meaning_of(key: object) -> str | None:
    """Return `charge`, `unpaired`, `multiplicity` or `spin` for a key that states one, whatever its case and gaps."""
    return _MEANINGS.get(re.sub(r"[\s_-]", "", str(key).lower()))


def _statements(info: Mapping[str, Any], meanings: tuple[str, ...]) -> list[Statement]:
    found = []
    for key, value in info.items():
        if key in _NESTED and isinstance(value, Mapping):
            found += _statements(value, meanings)
        elif (meaning := meaning_of(key)) and meaning in meanings:
            number = _whole_number(value)
            if isinstance(value, str) and meaning != "charge" and value.lower() in _MULTIPLETS:
                found.append((key, "multiplicity", _MULTIPLETS[value.lower()]))
            elif key.lower() == "uhf" and (number is None or isinstance(value, bool | np.bool_)):
                continue  # an energy or a switch, and not xtb's count
            elif number is not None:
                found.append((key, meaning, number))
            elif key in ("charge", "spin") or np.size(value) == 1:  # other arrays are for each atom
                raise InputError(f"its {key} is {value!r}, but must be a whole number.")
    return found


def _unpaired(atoms: Atoms, meaning: str, value: int) -> int:
    if meaning == "spin" and value > 0:
        return value - (int(atoms.numbers.sum()) - charge_of(atoms) - value) % 2
    return value - (meaning == "multiplicity")


def _agreed(stated: list[Statement], values: set[int]) -> int:
    if len(values) > 1:
        raise InputError(f"its {' and '.join(f'{key}={value}' for key, _, value in stated)} contradict each other.")
    return values.pop()


def _total(atoms: Atoms, name: str) -> int:
    return round(float(np.nan_to_num(atoms.arrays[name]).sum())) if name in atoms.arrays else 0


def _whole_number(value: Any) -> int | None:
    try:
        number = float(value.item() if isinstance(value, np.ndarray) else value)
        return round(number) if abs(number - round(number)) < 1e-3 else None
    except (TypeError, ValueError, OverflowError):
        return None
