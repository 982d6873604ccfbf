site_name: optdesign
site_description: Optimal design of experiments, from a formula to a certified design
use_directory_urls: false
hooks: [docs/site.py]
watch: [README.md, vignettes, optdesign]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            # Beside private names, leave out the methods that only the search calls.
            filters: ["!^_", "!^(anchors|arguments|at|convex|describe|functions|leaves|loss_meaning|measure|naming|prepare|relative|absolute|scenarios_at_once|sensitivity_meaning|solver|spread|stance)$"]
            merge_init_into_class: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: README.md
  - docs/app.md
  - Your question:
      - docs/dose-finding.md
      - docs/contrast-test.md
      - docs/sampling-times.md
      - docs/factory-experiments.md
      - docs/screening.md
      - docs/mixtures.md
      - docs/sequences.md
      - docs/choice-experiments.md
      - docs/power.md
      - docs/coming-from-r.md
  - Stating a problem:
      - docs/models.md
      - docs/catalogue.md
      - docs/regions-and-criteria.md
      - docs/constraints.md
      - docs/uncertainty.md
      - docs/blocks.md
      - docs/allocation.md
      - docs/several-models.md
      - docs/populations.md
  - Finding and using a design:
      - docs/solving.md
      - docs/exact-designs.md
      - docs/reports.md
      - docs/pilot-data.md
      - docs/next-experiment.md
      - docs/tables.md
      - docs/files.md
      - docs/command-line.md
      - docs/limits.md
  - Behind it:
      - docs/mathematics.md
      - docs/optimizers.md
      - docs/benchmarks.md
      - docs/swarm-benchmarks.md
      - docs/architecture.md
