"""The recipe in the page on contributing works as written, on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import xtm

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")

FIT = """
import xtm
da = xtm.datasets.skewed_ensemble(6, shape=(4, 3), rng=0)
model = da.tm.fit(progress=False)
model.save("model.nc")
"""
LOAD = """
import xtm
da = xtm.datasets.skewed_ensemble(6, shape=(4, 3), rng=0)
model = xtm.load("model.nc")
"""
USE = """
given = model.condition(da[0, :2])
print(model, model.sample(1, rng=0).values, model.log_prob(da).values, given.sample(1, 0).values)
"""


def test_one_file_and_one_line(tmp_path):
    package = shutil.copytree(Path(xtm.__file__).parent, tmp_path / "xtm")
    new_file, change = re.findall(r"^```(?:py|diff)\n(.*?)^```", PAGE, re.M | re.S)
    (package / "margins" / "arcsinh.py").write_text(new_file, "utf-8")
    fitting = package / "fitting" / "layers.py"
    source = fitting.read_text("utf-8")
    for added, anchor in re.findall(r"^\+(.*\n) (.*\n)", change, re.M):
        assert source.count(anchor) == 1
        source = source.replace(anchor, added + anchor)
    fitting.write_text(source, "utf-8")

    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONUTF8": "1"}, "encoding": "utf-8"}
    fitted, loaded = (
        subprocess.check_output([sys.executable, "-c", code + USE], **options)
        for code in (FIT, LOAD)
    )
    assert "arcsinh" in fitted
    assert loaded == fitted
