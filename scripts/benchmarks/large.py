"""How the time and the memory of one prediction grow with the number of atoms. Each runs in a fresh process."""

import json
import resource
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import psutil
import torch
from ase import Atoms
from ase.build import graphene, molecule
from benchmarks.timing import Row
from scipy.spatial.transform import Rotation

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.compose import compose_recipe
from ncenter_torch.data.samplers import sample_graphene
from ncenter_torch.models import MatrixModel
from ncenter_torch.orbitals import Basis

MEGABYTE = 2**20


def water_cluster(n_atoms):
    """Return a ball of randomly turned molecules on a cubic grid, at the density of the liquid."""
    sites = 3.1 * (np.indices((24, 24, 24)).reshape(3, -1).T - 11.7)
    sites = sites[np.linalg.norm(sites, axis=1).argsort(kind="stable")[: n_atoms // 3]]
    turns = Rotation.random(len(sites), random_state=0).as_matrix()
    return Atoms("OH2" * len(sites), (sites[:, None] + molecule("H2O").positions @ turns).reshape(-1, 3))


def sheet(n_atoms):
    atoms = graphene(size=(n_atoms // 50, 25, 1), vacuum=7.5)
    atoms.rattle(0.03)
    return atoms


def model_for(system, head):
    """Return the model of an experiment. The cost does not depend on the weights, so it is not trained."""
    recipe = compose_recipe({"experiment": system, "model": head})
    parts = {"features": recipe["features"], "head": recipe["model"]}
    if system == "water":
        basis = Basis({1: (0, 0, 1), 8: (0, 0, 0, 1, 1, 2)})
        return MatrixModel([(1,), (8,), (1, 1), (8, 1), (8, 8)], basis.to_json(), asdict(Theory()), **parts)
    basis, theory = Basis({6: (0, 1)}, {6: 2}), Theory("gth-szv", "lda,vwn")
    model = MatrixModel([(6,), (6, 6)], basis.to_json(), asdict(theory), "fock", with_overlap=True, **parts)
    with torch.no_grad():  # a kernel needs its active points
        batch = model.batch(sample_graphene(4))
        model.head.fit([(model.features(batch), batch)])
    return model


def measure_here(system, head, n_atoms, repeats):
    """Return the least CPU seconds, the process's peak memory, and how much of that the prediction added."""
    model, atoms = model_for(system, head), (water_cluster if system == "water" else sheet)(n_atoms)
    model.predict(atoms[:3] if system == "water" else graphene(vacuum=7.5))
    before, seconds = psutil.Process().memory_info().rss, []
    for _ in range(repeats):
        start = time.process_time()
        model.predict(atoms)
        seconds.append(time.process_time() - start)
    peak = peak_bytes()
    return min(seconds), peak / MEGABYTE, (peak - before) / MEGABYTE


def peak_bytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    lines = Path("/proc/self/status").read_text().splitlines()  # Linux's ru_maxrss would include the parent's
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def measure(*arguments):
    command = [sys.executable, "-m", "benchmarks.large", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def rows(heads=("linear", "kernel", "network")):
    """A row's target is the least `theirs / ours`, so that a growth of at most 12 times is 1/12."""
    small, large = (measure("water", "linear", n_atoms, 2) for n_atoms in (300, 3000))
    yield Row("3000 atoms of water, time", "300 atoms", large[0], small[0], 1 / 12, "CPU seconds")
    yield Row("3000 atoms of water, added memory", "300 atoms", large[2], small[2], 1 / 12, "MB")
    for head in heads:
        seconds, peak, _ = measure("graphene", head, 2000, 1)
        yield Row(f"2000 atoms of graphene, {head} ({seconds:.1f} s), peak memory", "4 GB", peak, 4096, 1, "MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure_here(*json.loads(sys.argv[1]))))
    else:
        for row in rows():
            print(f"{row.work}: {row.ours:.4g} {row.unit}, against {row.theirs:.4g} for {row.against}", flush=True)
