"""`ncenter evaluate`: test a saved model."""

import logging
from pathlib import Path
from time import perf_counter

from ncenter_torch.chemistry.theory import same_name
from ncenter_torch.cli.commands import properties
from ncenter_torch.cli.config.compose import Job, to_yaml
from ncenter_torch.cli.data import Source, chosen_for_testing, describe, open_source
from ncenter_torch.cli.outputs import model_file, new_folder, output_folder, write_text
from ncenter_torch.cli.reports import terminal
from ncenter_torch.cli.reports.report import REPORT_FILES, assess, write_report
from ncenter_torch.errors import InputError
from ncenter_torch.models.file import load
from ncenter_torch.models.matrix import MatrixModel

log = logging.getLogger(__name__)

_FILES = ("evaluation.yaml", *REPORT_FILES)


def run(job: Job) -> None:
    settings, path = job.settings, model_file(job.settings["model"])
    beside_model = settings["output_dir"] and Path(settings["output_dir"]).resolve() == path.parent.resolve()
    with output_folder(job, () if beside_model else _FILES) as folder:
        model = load(path)
        if not isinstance(model, MatrixModel):
            if beside_model and not settings["overwrite"]:
                _set_aside(folder)
            properties.evaluate(job, model, folder)
            return
        start = perf_counter()
        source = open_source(settings["data"]["path"], model.theory)
        indices = chosen_for_testing(source, settings["data"])
        _require_comparable(source, model)
        model.check([source.structures[index] for index in indices], source.names(indices))
        (test,) = source.labelled(indices)

        labelled = perf_counter()
        evaluation = assess(model, test)
        metrics = {
            "target": model.target,
            "n_test": len(test),
            "seconds": {"data": round(labelled - start, 2), "testing": round(perf_counter() - labelled, 2)},
            "test": evaluation.metrics(),
        }
        if beside_model and not settings["overwrite"]:
            _set_aside(folder)
        write_report(folder, metrics, evaluation)
        write_text(folder / "evaluation.yaml", to_yaml(settings | {"output_dir": str(folder)}))

    terminal.show_metrics(metrics, f"{model.target} at {describe(test.theory)}: tested on {len(test)}")
    print(f"The results are in {folder}")


def _require_comparable(source: Source, model: MatrixModel) -> None:
    """Refuse matrices in other orbitals than the model's, and warn of another method."""
    if source.dataset is None:
        return
    ours, theirs, basis = model.theory, source.theory, source.dataset.basis
    if not same_name(ours.basis, theirs.basis):
        raise InputError(f"{source.name} is in the basis {theirs.basis}, but the model in {ours.basis}.")
    for element in basis.shells.keys() & model.basis.shells.keys():
        are_counted = all(each.counts([element]) for each in (basis, model.basis))
        cores = {each.core_electrons.get(element, 0) for each in (basis, model.basis)}
        is_older = (basis.counted is None) != (model.basis.counted is None)  # release 1 counted all electrons
        if basis.shells[element] != model.basis.shells[element] or (len(cores) > 1 and are_counted and not is_older):
            raise InputError(f"{source.name} has other shells or another ECP than the model for Z={element}.")
    same_method = same_name(ours.method, theirs.method) or (ours.is_hartree_fock and theirs.is_hartree_fock)
    if not same_method or ours.density_fit != theirs.density_fit:
        log.warning(
            "%s was computed at %s, but the model learned %s. The errors include that difference.",
            source.name,
            describe(theirs),
            describe(ours),
        )


def _set_aside(folder: Path) -> None:
    """Keep the results that stand beside the model, such as those of its training run."""
    if present := [name for name in _FILES if (folder / name).exists()]:
        earlier = new_folder(folder / "earlier")
        for name in present:
            (folder / name).rename(earlier / name)
        log.info("The earlier metrics and plots are now in %s.", earlier)
