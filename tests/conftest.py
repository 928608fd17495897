import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published reference data, which is not part of the project."""
    folder = os.environ.get("NCENTER_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NCENTER_REFERENCE_DATA does not name a folder")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NCENTER_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
