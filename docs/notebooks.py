"""An MkDocs hook that puts a Jupyter notebook of each tutorial beside its page."""

from pathlib import Path

import jupytext


def on_post_build(config):
    for page in Path(config["docs_dir"], "tutorials").glob("*.md"):
        notebook = Path(config["site_dir"], "tutorials", page.with_suffix(".ipynb").name)
        jupytext.write(jupytext.read(page), notebook)
