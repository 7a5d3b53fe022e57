site_name: pymc-rbetel
site_description: Bayesian inference from moment conditions in PyMC, robust to outliers
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Guides:
      - first-fit.md
      - tutorial.md
      - regression.md
      - coming-from.md
      - questions.md
      - conditions.md
      - likelihoods.md
      - pooling.md
      - screening.md
      - instruments.md
      - small-samples.md
      - dependent.md
      - models.md
      - choosing.md
      - results.md
      - sensitivity.md
      - diagnostics.md
      - speed.md
  - Reference:
      - reference/formulas.md
      - reference/defaults.md
      - reference/screen.md
      - reference/regularizer.md
      - reference/levels.md
      - reference/row-order.md
      - reference/samplers.md
      - reference/stored-format.md
      - reference/warnings.md
      - reference/errors.md
      - reference/compilation.md
      - reference/method.md
      - reference/api.md
      - contributing.md
  - Evidence:
      - evidence/regression.md
      - evidence/blind.md
      - evidence/questions.md
      - evidence/screening.md
      - evidence/any-model.md
      - evidence/pooling.md
      - evidence/sensitivity.md
      - evidence/instruments.md
      - evidence/small-samples.md
      - evidence/dependent.md
      - evidence/volatility.md
      - evidence/paper-posterior.md
      - replication.md
      - evidence/performance.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false # PyMC distributions take theirs in dist()
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            heading_level: 3
