"""Fine-tuning to another functional than the model's.

The shared network reads an atom's integrals relative to their mean in its element. A core shell's vary so little
that another functional moves them by thousands of standard deviations. So the means are measured again, and an
element for which the new structures give none is dropped.
"""

import json
import logging
from collections.abc import Iterable

from ase import Atoms

from ncenter_torch.chemistry.solvers.scf import functional_of
from ncenter_torch.chemistry.theory import Theory, same_name
from ncenter_torch.data.labelling.calculations import COARSE_LEVELS
from ncenter_torch.errors import InputError
from ncenter_torch.heads.shared.head import SharedNetwork
from ncenter_torch.models.file import build
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.symmetry.blocks import Elements, symbols

log = logging.getLogger(__name__)


def kept_kinds(init: MatrixModel, theory: Theory, structures: Iterable[Atoms]) -> list[Elements]:
    """Return the atoms and pairs of `init` that it still serves after fine-tuning on these structures."""
    if not _inputs_move(init, theory):
        return init.kinds
    elements = {z for atoms in structures for z in atoms.numbers.tolist()}
    return [kind for kind in init.kinds if elements.issuperset(kind)]


def carried_over(init: MatrixModel, theory: Theory, structures: Iterable[Atoms]) -> MatrixModel:
    """Return the model to start from, which is `init` itself unless its inputs move."""
    if not _inputs_move(init, theory):
        return init
    if not (kinds := kept_kinds(init, theory, structures)):
        raise InputError(f"the data are at {theory.method} and have none of the model's elements. Train a new one.")
    if lost := ", ".join(symbols((z,)) for z in init.elements if (z,) not in kinds):
        log.warning("no training structure has %s, which the model at %s will therefore refuse.", lost, theory.method)
    start = build({"kind": "matrix", "settings": json.dumps(init.settings | {"kinds": kinds, "calibrated": False})})
    assert isinstance(start, MatrixModel)
    assert isinstance(start.head, SharedNetwork)
    assert isinstance(init.head, SharedNetwork)
    start.head.carry_over(init.head)
    return start


def _inputs_move(init: MatrixModel, theory: Theory) -> bool:
    old, new = ("hf" if own.is_hartree_fock else functional_of(own) for own in (init.theory, theory))
    return isinstance(init.head, SharedNetwork) and init.level in COARSE_LEVELS and not same_name(old, new)
