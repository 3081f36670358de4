site_name: pyomo-bighype
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - First steps:
      - Tutorial: tutorial.md
      - Troubleshooting: troubleshooting.md
      - Coming from PAO, BilevelJuMP or MibS: migrating.md
  - Worked examples:
      - Tariffs: examples/tariffs.md
      - A price maker: examples/price-maker.md
      - Road tolls: examples/tolls.md
      - A rolling horizon: examples/rolling-horizon.md
      - Siting: examples/siting.md
      - Interdiction: examples/interdiction.md
      - Smaller models: examples/more.md
  - Explanations:
      - The problem and its terms: explanation/problem.md
      - What is checked: explanation/checks.md
      - The default method: explanation/descent.md
      - Linear followers: explanation/linear.md
      - Road networks: explanation/roads.md
      - The MIP: explanation/mip.md
      - Integer followers: explanation/integers.md
      - The paper's algorithm: explanation/paper.md
  - Reference:
      - Modeling rules: reference/modeling.md
      - Functions and classes: reference/api.md
      - Options: reference/options.md
      - Statuses and results: reference/results.md
      - Transformations: reference/transformations.md
      - File formats: reference/formats.md
      - MPI: reference/mpi.md
  - The project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - Citing: citing.md
