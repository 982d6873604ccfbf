site_name: optdesign
site_description: Optimal design of experiments, from a formula to a certified design
use_directory_urls: false
hooks: [docs/site.py]
watch: [README.md, vignettes, optdesign]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [docs/site.css]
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
  - Tutorial: docs/tutorial.md
  - Guides:
      - docs/guides/dose-finding.md
      - docs/guides/contrast-test.md
      - docs/guides/sampling-times.md
      - docs/guides/population-studies.md
      - docs/guides/crossovers-and-clusters.md
      - docs/guides/screening.md
      - docs/guides/factory-experiments.md
      - docs/guides/mixtures.md
      - docs/guides/choice-experiments.md
      - docs/guides/model-discrimination.md
      - docs/guides/next-experiment.md
      - docs/guides/app.md
  - "Reference: stating a problem":
      - docs/reference/models.md
      - docs/reference/differential-equations.md
      - docs/reference/catalogue.md
      - docs/reference/regions.md
      - docs/reference/criteria.md
      - docs/reference/uncertainty.md
      - docs/reference/several-models.md
      - docs/reference/blocks.md
      - docs/reference/allocation.md
      - docs/reference/populations.md
  - "Reference: designs and results":
      - docs/reference/solving.md
      - docs/reference/exact-designs.md
      - docs/reference/power.md
      - docs/reference/reports.md
      - docs/reference/fitting.md
      - docs/reference/simulation.md
  - "Reference: files and commands":
      - docs/reference/command-line.md
      - docs/reference/problem-files.md
      - docs/reference/tables.md
      - docs/reference/saved-results.md
  - "Reference: background":
      - docs/reference/coming-from-r.md
      - docs/reference/upgrading.md
      - docs/reference/limits.md
      - docs/reference/mathematics.md
      - docs/reference/benchmarks.md
  - "Reference: for programmers":
      - docs/reference/optimizers.md
      - docs/reference/swarm-benchmarks.md
      - docs/reference/extending.md
      - docs/reference/architecture.md
