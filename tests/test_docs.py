"""The examples in the README and the docs run as written."""

import re
from pathlib import Path

import pytest

from helpers import real_data

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.setenv("XTM_DATA_DIR", str(real_data() / "registry"))
    for member in (real_data() / "files").glob("tas_ann_IPSL*"):
        (tmp_path / member.name).symlink_to(member.resolve())
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)
    assert isinstance(names["model"], names["xtm"].Emulator)
