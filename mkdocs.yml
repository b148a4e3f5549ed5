site_name: jaxdemog
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - laws.md
  - models.md
  - fitting.md
  - files.md
  - histories.md
  - records.md
  - reproduction.md
  - conception.md
  - brass.md
  - calibration.md
  - plots.md
  - commands.md
  - departures.md
  - limits.md
  - performance.md
  - from-r.md
  - architecture.md
  - contracts.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            show_root_heading: true
            show_source: false
