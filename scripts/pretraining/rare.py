"""Bonds, groups and ions that drugs seldom have."""

import re
from itertools import combinations_with_replacement

GROUPS = {
    "H": ["[H]"],
    "C": ["C", "C=C", "C(=O)C", "C#N", "C(F)(F)F"],
    "N": ["N", "N(C)C", "N=C", "NC=O", "[N+](=O)[O-]"],
    "O": ["O", "OC", "OC=O"],
    "F": ["F"],
    "P": ["P", "P(C)C", "P(=O)(O)O", "P(=O)(C)OC", "P(=S)(O)C", "P(=O)(F)Cl"],
    "S": ["S", "SC", "S(=O)C", "S(=O)(=O)C", "S(=O)(=O)N"],
    "Cl": ["Cl"],
    "Br": ["Br"],
}
"""Each is bound by its first atom."""

UNUSUAL = """
N#N [C-]#[O+] O=C=O S=C=S O=C=S O=S=O O=S(=O)=O [N-]=[N+]=O [O-][O+]=O C=O C=S C#C C=C C=C=C C=C=O CC#CC C#CC#C
CN=[N+]=[N-] C=[N+]=[N-] C[N+]#[C-] CN=C=O CN=C=S CN=C=NC CN=O CON=O CN=NC CN(C)N=O C[N+](C)(C)[O-] CC=[N+](C)[O-]
CC#[N+][O-] C1CC1 C1CO1 C1CN1 C1CS1 C1=CC1 C1CCC1 C1COC1 O=C1CCN1 C1N=N1 C1C2CC1C2 C1C2CC12 C12C3C4C1C5C2C3C45
FS(F)(F)(F)(F)F CS(F)(F)(F)(F)F FS(F)(F)F CN(C)S(F)(F)F ClS(Cl)=O BrS(Br)=O ClS(=O)(=O)Cl FS(=O)(=O)F ClSSCl BrSSBr
CSSSC CS(C)(=N)=O CS(C)=N
FP(F)F ClP(Cl)Cl BrP(Br)Br FP(F)(F)(F)F ClP(Cl)(Cl)(Cl)Cl ClP(Cl)(Cl)=O BrP(Br)(Br)=O ClP(Cl)(Cl)=S
CP(C)(C)=O CP(C)(C)=S CP(C)(C)=C CP(C)(C)=N CC#P c1ccpcc1 COP(OC)OC FC(F)(F)F ClC(Cl)Cl ClC(Cl)(Cl)Cl BrC(Br)Br
FC(Cl)Br FC(F)(F)C(Cl)Br ClC(Cl)=CCl BrC=CBr FC(F)=C(F)F ClC(Cl)=O FN(F)F ClN(Cl)Cl Fc1c(F)c(F)c(F)c(F)c1F Clc1ccccc1Br
c1nnn[nH]1 c1nnsn1 c1nonc1 c1nncnn1 c1ccsc1 c1ccoc1 [O-][n+]1ccccc1 O=C1C=CC(=O)C=C1 S=c1cccc[nH]1 CC(N)=S NC(N)=S
"""

IONS = """
[F-] [Cl-] [Br-] [OH-] [SH-] [C-]#N [N-]=[N+]=[N-] [S-]C#N [O-]N=O [O-][N+](=O)[O-] OC(=O)[O-] [O-]C(=O)[O-] C[O-] C[S-]
[O-]C=O CC(=O)[O-] FC(F)(F)C(=O)[O-] [O-]C(=O)C(=O)[O-] [O-]C(=O)CCC(=O)[O-] OS(=O)(=O)[O-] [O-]S(=O)(=O)[O-] [O-]Cl
CS(=O)(=O)[O-] COS(=O)(=O)[O-] CS(=O)[O-] FC(F)(F)S(=O)(=O)[O-] OP(=O)(O)[O-] OP(=O)([O-])[O-] [O-]P(=O)([O-])[O-]
COP(=O)([O-])OC COP(=O)([O-])[O-] CP(=O)(O)[O-] COP([O-])(=S)OC OP(=O)([O-])OP(=O)(O)[O-] OP(=O)([O-])OP(=O)([O-])[O-]
[O-]P(=O)([O-])OP(=O)([O-])[O-] F[P-](F)(F)(F)(F)F [O-][Cl+3]([O-])([O-])[O-] CC([O-])=CC(C)=O c1nnn[n-]1 [O-]c1ccccc1
[NH4+] [OH3+] [PH4+] C[NH3+] C[N+](C)(C)C C[P+](C)(C)C C[S+](C)C C[S+](C)(C)=O C[O+](C)C C[C+](C)C C[N+](C)=C C[OH2+]
NC(N)=[NH2+] CC(N)=[NH2+] C[n+]1ccccc1 Cn1cc[n+](C)c1 C[n+]1ccsc1 c1cc[o+]cc1 C[N+]#N O=[N+]=O [NH3+]CC[NH3+]
[NH3+]CCCC[NH3+] C1C[NH2+]CC[NH2+]1 [NH3+]CC[NH2+]CC[NH3+] [NH3+]CC([NH3+])C([NH3+])C[NH3+]
[NH3+]CC(=O)[O-] C[N+](C)(C)CC(=O)[O-] [NH3+]CCS(=O)(=O)[O-] [NH3+]CCOP(=O)(O)[O-] [O-]C(=O)C1CCC[NH2+]1
[NH3+]C(CS)C(=O)[O-] [NH3+]C(CO)C(=O)[O-] [NH3+]C(CC(=O)[O-])C(=O)[O-] C[n+]1ccccc1C(=O)[O-]
"""


def joined_groups() -> list[str]:
    """Return the SMILES of a single bond between any two groups, and so between any two elements."""
    groups = [group for own in GROUPS.values() for group in own]
    return [".".join(map(_with_bond, pair)) for pair in combinations_with_replacement(groups, 2)]


def _with_bond(group: str) -> str:
    """Open a ring bond on the first atom. Two of them close into a bond between two groups."""
    end = re.match(r"\[.*?\]|Cl|Br|.", group).end()
    return f"{group[:end]}9{group[end:]}"
