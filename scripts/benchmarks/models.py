"""Prediction beside a converged SCF, and the network's training step beside a plain matrix product."""

import torch
from benchmarks.timing import Kernels, Row, best_seconds
from pyscf import scf
from torch.utils._pytree import tree_map_only
from torch.utils.flop_counter import FlopCounterMode

from ncenter_torch.chemistry.molecule import to_mole
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.compose import compose_recipe
from ncenter_torch.data.labelling.labels import label
from ncenter_torch.training import initial_model, train
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.gradient.batches import Steps
from ncenter_torch.training.gradient.module import TrainingModule
from ncenter_torch.training.settings import TrainerSettings


def model_of(experiment, dataset, **changes):
    """Speed does not depend on the weights, so a few structures will do."""
    recipe = compose_recipe({"experiment": experiment})
    return train(dataset[:6], **{group: keys | changes.get(group, {}) for group, keys in recipe.items()})


def prediction_rows(dataset, structures):
    def converge():
        for atoms in structures[:2]:
            scf.RHF(to_mole(atoms, dataset.theory)).run(conv_tol=1e-10)

    exact = 1000 * best_seconds(converge, 3) / 2
    cases = [
        ("the paper's linear model, ν=1", "ethanol", {"nu": 1, "pair_nu": 1}, 200),
        ("the paper's linear model, ν=2", "ethanol", {}, 150),
        ("ethanol_integrals", "ethanol_integrals", {}, 20),
    ]
    for name, experiment, features, target in cases:
        model = model_of(experiment, dataset, features=features)
        ours = 1000 * best_seconds(lambda model=model: model.predict(structures), 3) / len(structures)
        yield Row(f"ethanol matrix, {name}", "PySCF RHF", ours, exact, target)


def training_step(entries, experiment, width=96):
    """Return a function that takes one step on these entries, the optimiser's included, and its count of kernels."""
    settings = TrainerSettings("finetune", batch_size=len(entries), accelerator="cpu")
    recipe = compose_recipe({"experiment": experiment})
    model = initial_model(entries, features=recipe["features"], model=recipe["model"] | {"width": width}, target="fock")
    structures, values = [entry.atoms for entry in entries], [entry.matrix for entry in entries]
    examples = Examples(
        model, structures, values, model.integrals(structures, progress=False), n_pairs=[0] * len(entries)
    )
    (step,) = Steps(examples, range(len(entries)), settings, seed=0)
    if model.has_frozen_inputs():
        model.head.train_in(torch.float32)
    else:
        model.train_in(torch.float32)
        step = tree_map_only(torch.Tensor, lambda x: x.float(), step)._replace(batch=step.batch.to(torch.float32))
    module = TrainingModule(model)
    optimizer = module.configure_optimizers()

    def take_step():
        optimizer.zero_grad()
        module(step).backward()
        optimizer.step()

    for _ in range(2):
        take_step()
    for state in optimizer.state.values():  # past the first steps, in which SOAP does extra work
        state["count"] = 121
    optimizer.zero_grad()
    with Kernels() as kernels:
        module(step).backward()
    return take_step, kernels.count


def training_rows(entries, name, experiment, width=96):
    (take_step, n_kernels), square = training_step(entries, experiment, width), torch.randn(2048, 2048)

    def four_steps():
        for _ in range(4):
            take_step()

    with FlopCounterMode(display=False) as counter:
        four_steps()
    peak = 2 * len(square) ** 3 / best_seconds(lambda: square @ square)
    ours, work = 1000 * best_seconds(four_steps) / 4, f"{experiment}, width {width}, {len(entries)} {name}"
    yield Row(f"step of {work}", "its FLOPs at matmul rate", ours, 250 * counter.get_total_flops() / peak, 0.4, "ms")
    yield Row(f"forward and backward of {work}", "a budget", n_kernels, 2500, 1, "kernels")


def rows(dataset, structures, organic):
    yield from prediction_rows(dataset, structures)
    entries = list(label(organic[:: len(organic) // 8][:8], Theory(density_fit=True), progress=False))
    yield from training_rows(entries, "organic molecules", "qm7_network")
    yield from training_rows(entries, "organic molecules", "geometry")
    yield from training_rows(list(dataset[:8]), "ethanol", "ethanol_network")
