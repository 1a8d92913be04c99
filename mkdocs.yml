site_name: jaxopt_nl
site_description: Nonlinear optimization for JAX
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:
              warn_unknown_params: false
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - Getting started: index.md
  - Choosing a solver: solvers.md
  - Fits and their uncertainty: fitting.md
  - Least squares, roots and fixed points: roots.md
  - Constraints: constraints.md
  - Penalties, sets and rotations: regularizers.md
  - Quadratic and linear programs: quadratic.md
  - Large sparse problems: sparse.md
  - Values alone: values.md
  - Batching and devices: batching.md
  - Derivatives: derivatives.md
  - Statuses, tolerances and float32: statuses.md
  - Watching a solve: watching.md
  - Checking an answer: checking.md
  - Line searches: line-searches.md
  - Your own loop or solver: extending.md
  - Coming from SciPy, JAXopt or optimistix: migrating.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - API reference: reference.md
