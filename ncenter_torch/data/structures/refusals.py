"""Stand-ins for the molecules of a file that cannot be used, so that the others keep their places."""

from ase import Atoms

from ncenter_torch.errors import InputError

_CAUSE = "refused_because"


def stand_in(error: InputError, name: object = "") -> Atoms:
    return Atoms(info={_CAUSE: str(error), "name": name})


def cause_of_refusal(atoms: Atoms) -> str | None:
    """Return why a stand-in's molecule was refused, or None for a real structure."""
    return None if len(atoms) else atoms.info.get(_CAUSE)
