"""Basis sets and ECPs from PySCF's library, loaded once for each element."""

import re
import warnings
from functools import cache
from pathlib import Path

from ase.data import chemical_symbols
from pyscf import gto

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError

_ECP_OF_FAMILY = {"def2": "def2-svp", "z-?pp$": "cc-pvdz-pp", "^ccecp-?(aug|cc)": "ccecp", "^bfd": "bfd"}
"""Families of bases whose ECP goes by another name. Any other basis is searched for its own."""


def atom_of(element: int, theory: Theory) -> gto.Mole:
    """Return the `free_atom` of a level of theory. The GTH pseudopotential that is its own depends on the method."""
    if theory.is_gth and theory.ecp == "auto":
        return free_atom(element, theory.basis, "gth-pade" if theory.method.startswith(("lda", "svwn")) else "gth-pbe")
    return free_atom(element, theory.basis, theory.ecp)


@cache
def free_atom(element: int, basis: str, ecp: str | None) -> gto.Mole:
    """Return one neutral atom at the origin. The Mole is shared, so leave it unchanged."""
    symbol = chemical_symbols[element]
    _require_library_name("basis", basis)
    if basis == "custom":
        raise InputError(
            "this needs integrals, which PySCF cannot compute in a custom basis. Such a basis serves "
            "features=density without a baseline, and target=lowdin gives levels without an overlap."
        )
    with warnings.catch_warnings(action="ignore"):  # PySCF advertises another package when a look-up fails
        try:
            shells = gto.format_basis({symbol: basis})
        except (RuntimeError, LookupError, ValueError, AssertionError, OSError):
            raise InputError(f"PySCF has no basis {basis!r} for {symbol}.") from None
        kind, potential = (
            ("pseudo", _load_gth(symbol, ecp)) if "gth" in basis else ("ecp", _load_ecp(symbol, basis, ecp))
        )
    potentials = {kind: {symbol: potential} if potential else {}}
    return gto.M(atom=[(symbol, (0, 0, 0))], basis=shells, spin=None, verbose=0, parse_arg=False, **potentials)


def _load_gth(symbol: str, name: str | None) -> list:
    if name is None or "gth" not in name:
        raise InputError(f"ecp is {name!r}, but a GTH basis takes auto or a GTH pseudopotential, such as gth-pbe.")
    _require_library_name("ecp", name)
    try:
        return gto.format_pseudo({symbol: name})[symbol]
    except (RuntimeError, LookupError, ValueError, OSError):
        raise InputError(f"PySCF has no pseudopotential {name!r} for {symbol}.") from None


def _load_ecp(symbol: str, basis: str, ecp: str | None) -> list:
    if ecp is None:
        return []
    name = ecp
    if ecp == "auto":
        name = next((own for family, own in _ECP_OF_FAMILY.items() if re.search(family, basis)), basis)
    _require_library_name("ecp", name)
    try:
        return gto.basis.load_ecp(name, symbol)
    except (RuntimeError, LookupError, ValueError, TypeError, OSError):
        if ecp == "auto" or re.sub("[-_ ]", "", name) in gto.basis.ALIAS:  # known, but not for this element
            return []
        raise InputError(f"PySCF has no ECP called {ecp!r}.") from None


def _require_library_name(setting: str, name: str) -> None:
    """PySCF also takes a file or its text for a name, and evaluates parts of it. Names may be untrusted."""
    if not re.fullmatch(r"[\w+*(), -]{1,64}", name):
        raise InputError(f"{setting} is {name!r}, but must be a name from PySCF's library, such as def2-svp.")
    if Path(name).is_file() or (name.startswith("unc") and Path(name[3:]).is_file()):
        raise InputError(f"a file in this folder hides PySCF's {setting} {name!r}. Rename the file.")
