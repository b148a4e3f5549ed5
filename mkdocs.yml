site_name: jaxdemog
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - guides/life-table.md
      - guides/fertility.md
      - guides/many-populations.md
      - guides/small-areas.md
      - guides/survey.md
      - guides/education.md
      - guides/register.md
      - guides/net-gross-purged.md
      - guides/reproductivity.md
      - guides/calibration.md
      - guides/forecast.md
      - guides/projection.md
      - guides/gpu-and-clusters.md
  - Reference:
      - glossary.md
      - files.md
      - histories.md
      - life-tables.md
      - laws.md
      - fitting.md
      - remarks.md
      - records.md
      - models.md
      - frailty.md
      - time.md
      - reproduction.md
      - conception.md
      - brass.md
      - calibration.md
      - plots.md
      - commands.md
      - from-r.md
      - departures.md
      - limits.md
      - performance.md
      - architecture.md
      - contracts.md
      - api.md
extra_css:
  - style.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            group_by_category: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
