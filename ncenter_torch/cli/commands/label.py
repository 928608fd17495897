"""`ncenter label`: structures in, a dataset of Fock matrices out."""

import hashlib

from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.data import describe, theory_of
from ncenter_torch.cli.outputs import output_file, shard_file
from ncenter_torch.data.labelling.labels import label_to
from ncenter_torch.data.structures.reading import given_structures
from ncenter_torch.errors import InputError


def run(job: Job) -> None:
    settings, output = job.settings, output_file(job)
    theory = theory_of(settings)
    source, structures = given_structures(settings["structures"], settings["smiles"], theory)
    shard, shards = settings["shard"], settings["shards"]
    if not shard < shards <= len(structures):
        raise InputError(
            f"shard={shard} must be below shards={shards}, and that at most the {len(structures)} structures."
        )
    if shards > 1:
        content = b"".join(atoms.numbers.tobytes() + atoms.positions.tobytes() for atoms in structures)
        output = output_file(job, shard_file(output, shard, shards, hashlib.sha256(content).hexdigest()[:8]))
    indices = range(shard * len(structures) // shards, (shard + 1) * len(structures) // shards)
    dataset = label_to(
        output,
        structures,
        theory,
        source=source,
        workers=settings["workers"],
        indices=indices,
        overwrite=settings["overwrite"],
    )
    print(f"Wrote {len(dataset)} of {len(indices)} structures at {describe(theory)} to {output}")
