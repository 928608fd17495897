"""Polyalanine of any length, from standard bond lengths and angles."""

import numpy as np
from ase import Atoms

HELIX, STRAND = (-57, -47), (-140, 135)


def place(a, b, c, length, angle, torsion):
    """Return the point d with this distance c-d, angle b-c-d and torsion a-b-c-d."""
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def polyalanine(residues, torsions=HELIX, zwitterion=False):
    """Return H-(Ala)n-OH, which has 10 n + 3 atoms."""
    phi, psi = torsions
    n, alpha = np.zeros(3), np.array([1.458, 0, 0])
    carbon = place(np.array([0.0, 1, 0]), n, alpha, 1.525, 111, phi)
    atoms = [("H", place(carbon, alpha, n, 1.02, 110, turn)) for turn in (180, -60, 60)[: 2 + zwitterion]]
    for index in range(residues):
        last = index == residues - 1
        beta = place(carbon, n, alpha, 1.53, 110.5, -122)
        following = place(n, alpha, carbon, 1.26 if last and zwitterion else 1.335, 116, psi)
        oxygen = place(n, alpha, carbon, 1.26 if last and zwitterion else 1.225, 121, psi + 180)
        atoms += [("N", n), ("C", alpha), ("C", carbon), ("O", oxygen), ("C", beta)]
        atoms += [("H", place(carbon, n, alpha, 1.10, 108.5, 118))]
        atoms += [("H", place(n, alpha, beta, 1.10, 110, turn)) for turn in (60, 180, -60)]
        if last:
            atoms += [("O", following)] + [("H", place(alpha, carbon, following, 0.97, 106, 180))] * (not zwitterion)
        else:
            atoms += [("H", place(alpha, carbon, following, 1.01, 119, 0))]
            n, alpha, before = following, place(alpha, carbon, following, 1.458, 122, 180), carbon
            carbon = place(before, n, alpha, 1.525, 111, phi)
    return Atoms(*zip(*atoms, strict=True))
