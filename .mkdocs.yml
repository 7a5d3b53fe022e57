site_name: pymc-rbetel
site_description: Bayesian inference from moment conditions in PyMC, robust to outliers
theme:
  name: material
  font: false
nav:
  - index.md
  - first-fit.md
  - conditions.md
  - choosing.md
  - models.md
  - results.md
  - diagnostics.md
  - method.md
  - replication.md
  - performance.md
  - api.md
  - contributing.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            heading_level: 3
