"""`ncenter predict`: structures in, a dataset of predicted matrices or a table out."""

from itertools import starmap

from ncenter_torch.cli.config import Job
from ncenter_torch.cli.outputs import model_file, output_file
from ncenter_torch.cli.properties import write_predictions
from ncenter_torch.cli.report import predictions
from ncenter_torch.cli.tables import prediction_row, write_table
from ncenter_torch.data.dataset import write
from ncenter_torch.data.structures import read_structures
from ncenter_torch.errors import InputError
from ncenter_torch.models.file import load


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    model = load(model_file(settings["model"]))
    structures = read_structures(settings["structures"])
    names = [f"structure {index} of {settings['structures']}" for index in range(len(structures))]
    if model.target == "property":
        if output.suffix != ".npz":
            raise InputError(f"this model predicts arrays, so output must end in .npz, unlike {output}.")
        write_predictions(output, model.predict(structures, names), settings["overwrite"])
        print(f"Wrote {len(structures)} predicted arrays to {output}")
        return
    model.check(structures, names)  # so that the last structure cannot undo hours of work
    predicted = predictions(model, structures, names)
    if output.suffix.lower() == ".csv":
        write_table(output, starmap(prediction_row, enumerate(predicted)), settings["overwrite"])
        print(f"Wrote a table of {len(structures)} structures to {output}")
        return
    write(output, predicted, settings["overwrite"])
    print(f"Wrote {len(structures)} predicted {model.target} matrices to {output}")
