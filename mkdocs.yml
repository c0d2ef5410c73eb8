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
nav:
  - Start: index.md
  - Model:
      - models.md
      - tracing.md
      - queueing.md
      - routes.md
      - edits.md
      - extraction.md
      - fitting.md
      - inputs.md
      - twin.md
  - Simulate:
      - running.md
      - analysis.md
  - Learn:
      - surrogates.md
      - paths.md
      - standins.md
      - standin-reference.md
      - trust.md
      - inference.md
  - Decide:
      - optimization.md
      - trade-offs.md
      - search-methods.md
      - exact.md
      - decisions.md
      - pages.md
  - Reference:
      - cli.md
      - desim: api/desim.md
      - Subpackages: api/subpackages.md
      - surrogate: api/surrogate.md
      - formats.md
      - papers.md
      - benchmarks.md
      - benchmark-tables.md
  - Develop:
      - architecture.md
      - contributing.md
