site_name: chdp
site_dir: build/site
strict: true
use_directory_urls: false  # So that the site opens from disk.
exclude_docs: |
  example_plugin/
  regenerate.py
theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            inherited_members: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
            filters: ["!^_"]
            # Arguments are often described several at a time, or as keys of **options.
            docstring_options: {warnings: false}
nav:
  - index.md
  - Tutorials:
      - tutorials/table.md
      - tutorials/cells.md
      - tutorials/replicates.md
      - tutorials/series.md
      - tutorials/plugin.md
      - tutorials/weights.md
      - tutorials/ablation.md
  - Guides:
      - guides/choosing.md
      - guides/data.md
      - guides/report.md
      - guides/kinds.md
      - guides/replicates.md
      - guides/batches.md
      - guides/single-cell.md
      - guides/cytometry.md
      - guides/time-series.md
      - guides/sticky.md
      - guides/large-data.md
      - guides/parallel.md
      - guides/studies.md
      - guides/plugins.md
      - guides/upgrading.md
      - guides/contributing.md
  - Methods:
      - methods/index.md
      - methods/model.md
      - methods/sampler.md
      - methods/moves.md
      - methods/metaclusters.md
      - methods/summaries.md
      - methods/departures.md
      - methods/studies.md
      - methods/benchmarks.md
  - Reference:
      - reference/command-line.md
      - reference/recipe.md
      - reference/python.md
      - reference/run-folder.md
      - reference/plugins.md
      - reference/limits.md
      - reference/glossary.md
      - reference/data-sets.md
      - reference/api.md
  - API:
      - chdp_core: reference/api/chdp_core.md
      - chdp_core.numerics: reference/api/numerics.md
      - chdp_core.moves: reference/api/moves.md
      - chdp_core.traits: reference/api/traits.md
      - chdp_core.hookspecs: reference/api/hooks.md
      - chdp_core.serial: reference/api/serial.md
      - chdp_core.reading: reference/api/reading.md
      - chdp_core.posterior: reference/api/posterior.md
      - chdp_core.report: reference/api/report.md
      - chdp_core.testing: reference/api/testing.md
      - chdp_plugins.likelihoods.counts: reference/api/counts.md
      - chdp_plugins.likelihoods.var: reference/api/var.md
      - reference/api/methods.md
