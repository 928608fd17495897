"""PySCF's periodic Kohn-Sham solvers, without their repeated work."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import libxc
from pyscf.pbc import gto, tools
from pyscf.pbc.dft.krks import KRKS
from pyscf.pbc.dft.kuks import KUKS
from pyscf.pbc.gto.pseudo import get_vlocG, pp_int

from ncenter_torch.chemistry.lattice import Mesh, half_of

KEPT_SHARE = 0.75
"""Orbitals on the grid are kept up to this part of the cell's `max_memory`. The others are evaluated each time."""

_POINTS = 2048  # of the grid, taken at a time


class _OnGrid:
    """PySCF's solvers for LDA and GGA functionals on the FFT grid, with the same results.

    They evaluate all Bloch orbitals three times in each cycle. Here that is done once, and for only one of k
    and -k, whose matrices are complex conjugates. `kpoints` are those of `mesh`, in the order of an FFT.
    """

    cell: gto.Cell
    kpts: np.ndarray
    xc: str
    _numint: Any
    make_rdm1: Callable[[], np.ndarray]

    def __init__(self, cell: gto.Cell, kpoints: np.ndarray, mesh: Mesh, functional: str) -> None:
        super().__init__(cell, kpoints, xc=functional)  # type: ignore[call-arg]
        self._half, self._partner = half_of(mesh)
        self._conjugated = self._half[self._partner] != np.arange(len(kpoints))
        self._weights = np.bincount(self._partner) / len(kpoints)
        self._family = libxc.xc_type(functional)
        self._kept: dict[int, np.ndarray] = {}

        self.points = cell.get_uniform_grids(wrap_around=False)
        self._volume = cell.vol / len(self.points)
        ions = -(cell.get_SI() * get_vlocG(cell, cell.Gv)).sum(axis=0)
        self._ions = tools.ifft(ions, cell.mesh).real / self._volume
        self.electrostatic = self._ions
        """The potential of the ions and the electrons at `points`, in the last cycle."""

        kinetic = cell.pbc_intor("int1e_kin", hermi=1, kpts=kpoints[self._half])
        projectors = pp_int.get_pp_nl(cell, kpoints[self._half])
        self._core = self._on_all(np.asarray(kinetic) + projectors + self._matrices(self._ions[None]))

    def get_hcore(self, *_: object) -> np.ndarray:
        return self._core

    def get_veff(self, cell: object = None, dm: Any = None, *_: object, **__: object) -> np.ndarray:
        matrices, mesh = np.asarray(self.make_rdm1() if dm is None else dm), self.cell.mesh
        is_polarised = matrices.ndim == 4
        spins = np.stack([self._density(own[self._half]) for own in (matrices if is_polarised else [matrices])])
        total = spins[:, 0].sum(axis=0)
        hartree = tools.ifft(tools.get_coulG(self.cell, mesh=mesh) * tools.fft(total, mesh), mesh).real
        energy, potentials = self._numint.eval_xc_eff(
            self.xc, spins if is_polarised else spins[0], deriv=1, xctype=self._family, spin=int(is_polarised)
        )[:2]
        potentials = potentials.reshape(spins.shape)
        potentials[:, 0] += hartree
        self.electrostatic = self._ions + hartree
        coulomb, exchange = self._volume * np.stack([hartree / 2, energy]) @ total
        result = np.stack([self._on_all(self._matrices(own)) for own in potentials]).reshape(matrices.shape)
        return lib.tag_array(result, ecoul=coulomb, exc=exchange, vj=None, vk=None)

    def _density(self, matrices: np.ndarray) -> np.ndarray:
        """Return (component, point): the density, and for a GGA its gradient."""
        parts, weighted = [], matrices * self._weights[:, None, None]
        for _, orbitals in self._orbitals():
            parts.append(np.einsum("kpi,kcpi->cp", (orbitals[:, 0] @ weighted).view(float), orbitals.view(float)))
        density = np.hstack(parts)
        density[1:] *= 2
        return density

    def _matrices(self, potential: np.ndarray) -> np.ndarray:
        """Integrate (component, point): a potential, and any factors of the density's gradient."""
        weights = self._volume * np.vstack([potential[:1] / 2, potential[1:]])
        total: Any = 0
        for part, orbitals in self._orbitals():
            weighted = np.einsum("cp,kcpi->kpi", weights[:, part], orbitals[:, : len(weights)].view(float))
            total += np.conjugate(weighted.view(complex)).swapaxes(1, 2) @ orbitals[:, 0]
        return total + total.conj().swapaxes(1, 2)

    def _orbitals(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield parts of the grid, and there the Bloch orbitals (k, component, point, orbital)."""
        kpoints = self.kpts[self._half]
        for start in range(0, len(self.points), _POINTS):
            part, values = slice(start, start + _POINTS), self._kept.get(start)
            if values is None:
                name, points = "GTOval_sph_deriv1" if self._family == "GGA" else "GTOval_sph", self.points[part]
                values = np.array(self.cell.pbc_eval_gto(name, points, kpts=kpoints), dtype=complex, order="C")
                values = values.reshape(len(kpoints), -1, len(points), self.cell.nao)
                if values.nbytes / len(points) * part.stop <= KEPT_SHARE * self.cell.max_memory * 1e6:
                    self._kept[start] = values
            yield part, values

    def _on_all(self, matrices: np.ndarray) -> np.ndarray:
        matrices = matrices[self._partner]
        return np.where(self._conjugated[:, None, None], matrices.conj(), matrices)


class GridKRKS(_OnGrid, KRKS):
    """For crystals without magnetic moments."""


class GridKUKS(_OnGrid, KUKS):
    """For collinear spins."""
