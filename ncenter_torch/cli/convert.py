"""`ncenter convert`: structures and arrays in, a dataset out."""

from ncenter_torch.cli.config import Job
from ncenter_torch.cli.data import theory_of
from ncenter_torch.cli.outputs import output_file
from ncenter_torch.data.arrays import convert_arrays


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    dataset = convert_arrays(
        settings["structures"],
        settings["matrices"],
        theory_of(settings),
        settings["convention"],
        output,
        overwrite=settings["overwrite"],
        target=settings["target"],
        unit=settings["unit"],
    )
    print(f"Wrote {len(dataset)} structures with their {dataset.target} matrices to {output}")
