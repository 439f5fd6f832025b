site_name: pennylane-fockgrad
theme:
  name: material
  font: false
exclude_docs: |
  __pycache__
nav:
  - Getting started: index.md
  - Conventions: conventions.md
  - Training:
      - Gradients: gradients.md
      - Edge shifts: edge-shifts.md
      - Shorter rules: tolerance.md
      - Shot budgets: shot-budgets.md
      - Optimizers: optimizers.md
  - Circuits:
      - Noise and heralding: noise.md
      - Sources: sources.md
      - Detectors and conditions: detectors.md
      - Feed-forward: feed-forward.md
      - Qubit circuits: dual-rail.md
      - Pictures: pictures.md
  - Running:
      - Engines and workers: engines.md
      - Perceval: perceval.md
      - Hardware: hardware.md
      - The journal: journal.md
  - Results:
      - The paper's results: paper.md
      - Gradient methods at equal shots: method-comparison.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Limits and sharp bits: limits.md
      - Upgrading and moving: migrating.md
      - Architecture: architecture.md
      - API reference: reference.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
