"""`ncenter convert`: someone else's file, or structures and arrays, in; a dataset out."""

from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.data import describe, theory_of
from ncenter_torch.cli.outputs import output_file
from ncenter_torch.data.convert.arrays import convert_arrays
from ncenter_torch.data.convert.sources import convert_source
from ncenter_torch.data.dataset import Dataset, is_dataset, read
from ncenter_torch.data.formats import recognise
from ncenter_torch.data.formats.conventions import Notation
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.errors import InputError


def run(job: Job) -> None:
    output = output_file(job)
    source, convert = job.settings["source"], _from_arrays if job.settings["source"] is None else _from_source
    if job.settings["format"] == "deeph":
        with TemporaryDirectory() as folder:
            is_ours = source is not None and not recognise(source) and is_dataset(source)
            dataset = read(source) if is_ours else convert(job, Path(folder, "converted.h5"))
            write_deeph(output, dataset)
    else:
        dataset = convert(job, output)
    matrices = f"{dataset.target} matrices at {describe(dataset.theory)}"
    print(f"Wrote {len(dataset)} structures with their {matrices} to {output}")


def _from_source(job: Job, output: Path) -> Dataset:
    settings = job.settings
    if settings["structures"] or settings["matrices"] or settings["target"] != "fock":
        raise InputError(
            "source brings its own structures and Fock matrices, so leave out structures, matrices and target."
        )
    keys = [each.name for each in (*fields(Theory), *fields(Notation)) if each.name in job.typed]
    stated = {key: settings[key] for key in keys if settings[key] is not None or key == "ecp"}
    stated["valence"] = settings["valence"]
    return convert_source(settings["source"], output, stated, settings["overwrite"], settings["verify"])


def _from_arrays(job: Job, output: Path) -> Dataset:
    settings = job.settings
    if missing := [f"{key}=..." for key in ("structures", "matrices", "basis") if settings[key] is None]:
        raise InputError(
            f"`ncenter convert` needs {', '.join(missing)}, or else source=... (see `ncenter convert --help`)."
        )
    if settings["valence"]:
        raise InputError("valence is for the custom basis of a source. The electrons of a named basis are known.")
    options = {key: settings[key] for key in ("overwrite", "target", "unit", "length_unit", "verify")}
    options["method_is_assumed"] = "method" not in job.typed
    return convert_arrays(
        settings["structures"], settings["matrices"], theory_of(settings), settings["convention"], output, **options
    )
