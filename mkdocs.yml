site_name: spreg_tidy
site_description: Spatial regression for Python that predicts
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Guides:
      - getting-started.md
      - predictors.md
      - inference.md
      - standard-errors.md
      - moments.md
      - panels.md
      - geostatistics.md
      - covariances.md
      - counts-and-bayes.md
      - amounts-and-suppressed-counts.md
      - weights-and-surveys.md
      - rows-within-areas.md
      - totals-and-rasters.md
      - validation.md
      - explorer.md
      - large-data.md
      - saving.md
  - Reference:
      - inputs.md
      - geostatistics-math.md
      - api.md
      - from-other-packages.md
      - calibration.md
      - limits.md
      - performance.md
      - architecture.md
