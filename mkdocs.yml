site_name: pyomo-bighype
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Modeling: modeling.md
  - Results and statuses: results.md
  - Options: options.md
  - Analysis: analysis.md
  - Solving again: again.md
  - Example models: models.md
  - The default method: method.md
  - Markets and pricing: linear.md
  - Road networks: roads.md
  - The paper's algorithm: paper.md
  - The MIP and its M: mip.md
  - Integer followers: integers.md
  - MPI: mpi.md
  - Benchmarks: benchmarks.md
  - Coming from PAO, BilevelJuMP or MibS: migrating.md
  - Architecture: architecture.md
  - Citing: citing.md
