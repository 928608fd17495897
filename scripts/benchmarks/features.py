"""Our features beside featomic, torch-spex and e3nn: the same structures, outputs, dtype and threads."""

from importlib.util import find_spec

import featomic
import torch
from benchmarks.timing import Row, best_seconds
from e3nn import o3
from featomic.clebsch_gordan import EquivariantPowerSpectrum, EquivariantPowerSpectrumByPair

from ncenter_torch.features import AddCenter, AddNeighbour, Density
from ncenter_torch.structures import Batch
from ncenter_torch.symmetry import CGProduct, Irrep

CUTOFF, N_MAX, L_MAX = 5.0, 6, 4
HYPERS = {
    "cutoff": {"radius": CUTOFF, "smoothing": {"type": "ShiftedCosine", "width": 0.5}},
    "density": {"type": "Gaussian", "width": 0.3},
    "basis": {"type": "TensorProduct", "max_angular": L_MAX, "radial": {"type": "Gto", "max_radial": N_MAX - 1}},
}


def elements_of(structures):
    return sorted({int(z) for atoms in structures for z in atoms.numbers})


def density_of(structures):
    return Density(elements_of(structures), cutoff=CUTOFF, width=0.3, n_max=N_MAX, l_max=L_MAX)


def each(function, structures, repeats=5):
    return 1000 * best_seconds(function, repeats) / len(structures)


def density_row(name, structures):
    """Every time includes the neighbour search. torch-spex has none of its own, and gets ours."""
    density, calculator = density_of(structures), featomic.SphericalExpansion(**HYPERS)
    ours = each(lambda: density(Batch.from_structures(structures, CUTOFF, n_centers=1)), structures)
    theirs = {"featomic": each(lambda: calculator.compute(structures), structures, 2)}
    if find_spec("spex"):
        from spex import SphericalExpansion

        radial = {"LaplacianEigenstates": {"max_radial": N_MAX - 1, "trim": False}}
        spex = SphericalExpansion(CUTOFF, L_MAX, radial, species={"Orthogonal": {"species": elements_of(structures)}})
        spex.double()

        def expand():
            batch = Batch.from_structures(structures, CUTOFF, n_centers=1)
            return spex(batch.vectors(batch.neighbours), *batch.neighbours.atoms.T, batch.numbers)

        theirs["torch-spex"] = each(expand, structures)
    return [Row(f"density, {name}", other, ours, time, 2) for other, time in theirs.items()]


def pair_row(structures):
    """featomic keeps only l1 ≤ l2, so we do too."""
    density = density_of(structures)
    layer = AddCenter(density.channels, density.expansion.channels, square=True)
    calculators = featomic.SphericalExpansion(**HYPERS), featomic.SphericalExpansionByPair(**HYPERS)
    calculator = EquivariantPowerSpectrumByPair(*calculators, elements_of(structures))

    def compute():
        batch = Batch.from_structures(structures, CUTOFF, n_centers=1)
        return layer(density(batch), density.expansion(batch.vectors(batch.neighbours)), batch.neighbours.atoms[:, 0])

    def reference():
        return calculator.compute(structures, neighbors_to_properties=True)

    return _same_size_row("ν=1 pair features", compute, reference, structures)


def center_row(structures):
    density = density_of(structures)
    layer = AddNeighbour(density.channels, density.channels, square=True)
    calculator = EquivariantPowerSpectrum(featomic.SphericalExpansion(**HYPERS), None, elements_of(structures))

    def compute():
        rho = density(Batch.from_structures(structures, CUTOFF, n_centers=1))
        return layer(rho, rho)

    def reference():
        return calculator.compute(structures, neighbors_to_properties=True)

    return _same_size_row("ν=2 center features", compute, reference, structures)


def _same_size_row(work, compute, reference, structures):
    sizes = sum(values.numel() for values in compute().values()), sum(block.values.size for block in reference())
    assert sizes[0] > 0.99 * sizes[1], sizes  # featomic adds a few numbers for an atom paired with itself
    return Row(work, "featomic", each(compute, structures), each(reference, structures, 2), 20)


def iteration_row(samples=512, channels=(16, 8), l_max=3):
    """All paths up to l_max, each an outer product of the channels, in float32."""
    shapes = [{Irrep(l): count for l in range(l_max + 1)} for count in channels]
    layer = CGProduct(*shapes, [Irrep(l, sigma) for l in range(l_max + 1) for sigma in (1, -1)])
    inputs = [{k: torch.randn(samples, k.dim, n, requires_grad=True) for k, n in shape.items()} for shape in shapes]

    irreps = [o3.Irreps([(n, (k.lam, (-1) ** k.lam)) for k, n in shape.items()]) for shape in shapes]
    outputs = [(channels[0] * channels[1], (out.lam, (-1) ** (a.lam + b.lam))) for a, b, out in layer.paths]
    instructions = [(a.lam, b.lam, n, "uvuv", False) for n, (a, b, _) in enumerate(layer.paths)]
    product = o3.TensorProduct(*irreps, outputs, instructions)
    flat = [torch.randn(samples, each.dim, requires_grad=True) for each in irreps]

    def timed(forward, leaves):
        gradients = [torch.randn_like(values) for values in forward()]
        return 1000 * best_seconds(lambda: torch.autograd.grad(forward(), leaves, gradients))

    ours = timed(lambda: list(layer(*inputs).values()), [x for features in inputs for x in features.values()])
    theirs = timed(lambda: [product(*flat)], flat)
    return Row("CG iteration, forward and backward", "e3nn", ours, theirs, 3, "ms")


def rows(ethanol, organic):
    yield from density_row("ethanol", ethanol[:100])
    yield from density_row("organic molecules", organic[:100])
    yield pair_row(ethanol[:4])
    yield center_row(ethanol[:8])
    yield iteration_row()
