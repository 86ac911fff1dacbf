site_name: spreg_tidy
site_description: Spatial regression for Python that predicts
exclude_docs: |
  *.py
  __pycache__/
  /hooks/
hooks: [docs/hooks/hooks.py]
plugins: [search, offline]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.prune, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to the dark palette }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to the light palette }
extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js]
markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  nav: { omitted_files: warn }
  links: { anchors: warn }
# The hooks add the studies to Gallery, and the objects to API.
nav:
  - Home: index.md
  - Guides:
      - getting-started.md
      - Neighbours that interact:
          - predictors.md
          - inference.md
          - standard-errors.md
          - moments.md
          - panels.md
      - Points, areas and counts:
          - geostatistics.md
          - covariances.md
          - counts-and-bayes.md
          - amounts-and-suppressed-counts.md
          - weights-and-surveys.md
          - rows-within-areas.md
      - Using a fit:
          - totals-and-rasters.md
          - validation.md
          - machine-learning.md
          - explorer.md
          - large-data.md
          - saving.md
  - Gallery:
      - All studies: gallery/index.md
  - API:
      - Index: api.md
  - Reference:
      - inputs.md
      - geostatistics-math.md
      - from-other-packages.md
      - calibration.md
      - limits.md
      - performance.md
      - architecture.md
