site_name: desim
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warnings: false }
            extensions: [docs/fence_doctests.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_source: false
markdown_extensions: [tables, pymdownx.superfences]
exclude_docs: "*.py"
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
nav:
  - Start: index.md
  - Run your SimPy code:
      - models.md
      - tracing.md
      - cli.md
  - Make it fast:
      - extraction.md
      - surrogates.md
      - paths.md
      - standins.md
      - trust.md
  - Build a model:
      - queueing.md
      - routes.md
      - edits.md
      - twin.md
  - Fit it to data:
      - fitting.md
      - inputs.md
      - inference.md
  - Get sound numbers:
      - running.md
      - analysis.md
  - Decide:
      - optimization.md
      - trade-offs.md
      - search-methods.md
      - exact.md
      - decisions.md
      - pages.md
  - Results:
      - benchmarks.md
      - benchmark-tables.md
      - reference/public-scripts.md
      - papers.md
  - Reference:
      - desim: api/desim.md
      - Subpackages: api/subpackages.md
      - surrogate: api/surrogate.md
      - formats.md
      - reference/tables.md
      - reference/tracing.md
      - reference/twin.md
      - reference/running.md
      - standin-reference.md
  - Develop:
      - architecture.md
      - contributing.md
