"""`ncenter rank`: unlabelled structures in, the least certain first out."""

import ase.io

from ncenter_torch.chemistry.plausibility import WARNED
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.outputs import model_file, output_file
from ncenter_torch.cli.reports.tables import error_columns, structure_columns, write_table
from ncenter_torch.data.structures.reading import given_structures
from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic
from ncenter_torch.models.file import load


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    if output.suffix.lower() not in (".csv", ".xyz", ".extxyz"):
        raise InputError(f"output must end in .csv for a table or in .xyz for the structures, unlike {output}.")
    model = load(model_file(settings["model"]))
    if getattr(model, "uncertainty", None) is None:
        raise InputError(
            f"{settings['model']} has no error estimate. A model of a matrix gets one if it is trained on enough "
            "structures to hold two of them out."
        )
    source, structures = given_structures(settings["structures"], settings["smiles"], model.theory)
    names = [f"structure {index} of {source}" for index in range(len(structures))]
    molecules = model.check(structures, names)
    scores = [(each.error, each.novelty) for each in map(model.uncertainty.estimate, molecules)]
    order = sorted(range(len(scores)), key=lambda index: -scores[index][0])[: settings["top"]]

    if output.suffix.lower() == ".csv":
        rows = (structure_columns(n, molecules[n]) | error_columns(model.target, *scores[n]) for n in order)
        write_table(output, rows, settings["overwrite"])
    else:
        for index in order:
            molecules[index].info.pop(WARNED, None)
            molecules[index].info |= {"index": index} | error_columns(model.target, *scores[index])
        with atomic(output, settings["overwrite"]) as temporary, temporary.open("w", encoding="utf-8") as file:
            ase.io.write(file, [molecules[index] for index in order], format="extxyz")
    outside = sum(novelty > 1 for _, novelty in scores)
    print(f"Wrote {len(order)} of {len(scores)} structures to {output}, the least certain first.")
    print(f"Outside the training range: {outside} of {len(scores)}.")
