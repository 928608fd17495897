import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_module_and_config_and_nothing_outside_the_package(tmp_path):
    shutil.copytree(ROOT / "ncenter_torch", tmp_path / "ncenter_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() or path.name == "configs":
            shutil.copy(path, tmp_path, follow_symlinks=False)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    sources = {path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("ncenter_torch/**/*.*")}
    assert "ncenter_torch/configs/experiment/water.yaml" in shipped
    assert shipped == sources


@pytest.mark.parametrize("start", [[ROOT / "train.py"], ["-m", "ncenter_torch", "train"]])
def test_each_way_to_start_passes_on_its_arguments_and_exit_code(tmp_path, start):
    done = subprocess.run([sys.executable, *start, "sead=1"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "error: `ncenter train` has no key sead. Did you mean seed?\n",
    )
