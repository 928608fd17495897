"""`ncenter predict`: structures in, a dataset of predicted matrices out."""

from ncenter_torch.cli.config import Job
from ncenter_torch.cli.outputs import model_file, output_file
from ncenter_torch.cli.report import load_model, predictions
from ncenter_torch.data.dataset import write
from ncenter_torch.data.structures import read_structures


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    model = load_model(model_file(settings["model"]))
    structures = read_structures(settings["structures"])
    names = [f"structure {index} of {settings['structures']}" for index in range(len(structures))]
    model.check(structures, names)  # so that the last structure cannot undo hours of work
    write(output, predictions(model, structures, names), settings["overwrite"])
    print(f"Wrote {len(structures)} predicted {model.target} matrices to {output}")
