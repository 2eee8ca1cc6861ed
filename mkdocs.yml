site_name: xtm
theme: readthedocs
use_directory_urls: false
hooks: [docs/notebooks.py]
exclude_docs: |
  notebooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
nav:
  - index.md
  - should-i-use-this.md
  - Tutorials:
      - tutorials/enlarge.md
      - tutorials/stations.md
      - tutorials/downscaling.md
      - tutorials/precipitation.md
      - tutorials/whole-runs.md
      - tutorials/observed-climate.md
      - tutorials/daily-weather.md
      - tutorials/compound-events.md
      - tutorials/archive.md
  - Guides:
      - trust.md
      - preparing-data.md
      - forcings.md
      - priors.md
      - texture.md
      - observations.md
      - command-line.md
      - method.md
      - algorithms.md
  - Measurements:
      - skill.md
      - paper.md
      - speed.md
  - Reference:
      - reference.md
      - model-file.md
      - contributing.md
      - citing.md
