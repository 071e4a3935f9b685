site_name: jaxopt_lab
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_signature_annotations: false
            heading_level: 3
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
hooks:
  - docs/theme/formulas.py
extra_css:
  - theme/style.css
exclude_docs: |
  *.py
  __pycache__/
nav:
  - First steps: index.md
  - recipes.md
  - gallery.md
  - choosing.md
  - status.md
  - watching.md
  - troubleshooting.md
  - Problems:
      - constraints.md
      - smooth.md
      - qp.md
      - fitting.md
      - equations.md
      - sparse.md
      - derivative-free.md
      - external.md
      - forming.md
  - derivatives.md
  - layers.md
  - batches.md
  - gpu.md
  - plots.md
  - from-scipy.md
  - methods.md
  - extending.md
  - reference.md
  - benchmarks.md
  - architecture.md
  - bibliography.md
