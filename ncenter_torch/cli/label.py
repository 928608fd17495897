"""`ncenter label`: structures in, a dataset of Fock matrices out."""

from ncenter_torch.cli.config import Job
from ncenter_torch.cli.data import describe, theory_of
from ncenter_torch.cli.outputs import output_file
from ncenter_torch.data.labelling import label_to
from ncenter_torch.data.structures import read_structures


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    theory, structures = theory_of(settings), read_structures(settings["structures"])
    dataset = label_to(
        output,
        structures,
        theory,
        source=settings["structures"],
        workers=settings["workers"],
        overwrite=settings["overwrite"],
    )
    print(f"Wrote {len(dataset)} of {len(structures)} structures at {describe(theory)} to {output}")
