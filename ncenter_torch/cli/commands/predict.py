"""`ncenter predict`: structures in, a dataset of predicted matrices or a table out."""

from itertools import starmap

from ncenter_torch.chemistry.checks import require_molecule
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.cli.commands.properties import write_predictions
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.outputs import model_file, output_file, write_figure
from ncenter_torch.cli.reports.bands import band_figure, plot_files
from ncenter_torch.cli.reports.report import predictions_for
from ncenter_torch.cli.reports.tables import prediction_row, write_table
from ncenter_torch.data.dataset import write
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.data.structures.reading import given_structures
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import refuse_existing
from ncenter_torch.models.file import load


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    model = load(model_file(settings["model"]))
    source, structures = given_structures(settings["structures"], settings["smiles"], model.theory)
    names = [f"structure {index} of {source}" for index in range(len(structures))]
    if model.target == "property":
        if output.suffix != ".npz" or settings["format"] == "deeph":
            raise InputError(f"this model predicts arrays, so output must end in .npz, unlike {output}.")
        write_predictions(output, model.predict(structures, names), settings["overwrite"])
        print(f"Wrote {len(structures)} predicted arrays to {output}")
        return
    model.check(structures, names)  # so that the last structure cannot undo hours of work
    files = plot_files(output, model, structures)
    plotted = dict[int, ElectronicStructure]()

    def kept(index: int, prediction: ElectronicStructure) -> ElectronicStructure:
        return plotted.setdefault(index, prediction) if index in files else prediction

    predicted = starmap(kept, enumerate(predictions_for(model, source, structures, names, settings["overlap"])))
    if output.suffix.lower() == ".csv" and settings["format"] != "deeph":
        for name, atoms in zip(names, structures, strict=True):
            with about(name):
                require_molecule(atoms, "tables of levels and dipoles")
        write_table(output, starmap(prediction_row, enumerate(predicted)), settings["overwrite"])
        print(f"Wrote a table of {len(structures)} structures to {output}")
        return
    for path in files.values():
        refuse_existing(path, settings["overwrite"])
    if settings["format"] == "deeph":
        write_deeph(output, predicted)
    else:
        write(output, predicted, settings["overwrite"])
    print(f"Wrote {len(structures)} predicted {model.target} matrices to {output}")
    for index, path in files.items():
        write_figure(path, band_figure(plotted[index]))
        print(f"Plotted the bands of structure {index} in {path}")
