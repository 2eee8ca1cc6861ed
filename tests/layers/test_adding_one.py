"""The recipe in the page on contributing works as written, on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import xtm

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")

INPUTS = """
import warnings, numpy as np, xarray as xr, xtm
from helpers import gaussian_fields, rain, runs, weather
warnings.simplefilter("ignore")
grid = {"lat": [0, 4], "lon": [0, 4, 8]}
few, dry = gaussian_fields(6, **grid), {"bounds": (0, None)}
cases = {
    "plain": (few, {}),
    "bounds": (rain(12, **grid), dry),
    "many with bounds": (rain(150, **grid), dry),
    "runs with bounds": (runs(np.arange(20), **grid).clip(min=0), {"time": "time", **dry}),
    "gaps": (few.where(few < 1.5), {"missing": "fill"}),
    "variables": (weather(8).isel(lat=slice(2), lon=slice(2)), {}),
    "given moments": (few, {"standardize": (0, 1), "method": "gaussian"}),
}
"""
USE = """
for name, (data, options) in cases.items():
    model, one = {model}, data.isel(member=0)
    model.save(name)
    kinds = [[layer.kind for layer in each.layers] for each in model._whole.models]
    assert all(own.count("arcsinh") == 1 for own in kinds), (name, kinds)
    drawn, given = model.sample(1, rng=0), model.condition(one.isel(lat=[0])).sample(1, rng=0)
    print(model, drawn.sum(), given.sum())
print(model.log_prob(data).values)
"""


def test_one_file_and_one_line_under_every_option(tmp_path):
    package = shutil.copytree(Path(xtm.__file__).parent, tmp_path / "xtm")
    new_file, change = re.findall(r"^```(?:py|diff)\n(.*?)^```", PAGE, re.M | re.S)
    (package / "margins" / "arcsinh.py").write_text(new_file, "utf-8")
    fitting = package / "fitting" / "stages.py"
    source = fitting.read_text("utf-8")
    for added, anchor in re.findall(r"^\+(.*\n) (.*\n)", change, re.M):
        assert source.count(anchor) == 1
        source = source.replace(anchor, added + anchor)
    fitting.write_text(source, "utf-8")

    options = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONUTF8": "1", "PYTHONPATH": str(Path(__file__).parents[1])},
        "encoding": "utf-8",
    }
    fitted, loaded = (
        subprocess.check_output([sys.executable, "-c", INPUTS + USE.format(model=code)], **options)
        for code in ("data.tm.fit(progress=False, **options)", "xtm.load(name)")
    )
    assert "arcsinh" in fitted
    assert loaded == fitted
