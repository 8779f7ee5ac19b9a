site_name: jaxpen
site_description: Constrained nonlinear optimisation that you can jit, vmap and differentiate
strict: true
use_directory_urls: false
exclude_docs: hooks/*.py
hooks: [docs/hooks/pages.py]
watch: [README.md, CONTRIBUTING.md, notebooks, jaxpen]
extra_css: [hooks/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/signatures.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            filters: ["!^_", "__call__"]
            members_order: source
            line_length: 80

nav:
  - Overview: index.md
  - Tutorials:
      - notebooks/getting_started.md
      - notebooks/parameter_study.md
      - notebooks/learning.md
      - notebooks/hessian_study.md
  - Guides:
      - solving.md
      - models.md
      - troubleshooting.md
      - derivatives.md
      - sweeps.md
      - fits.md
      - pytorch.md
      - command-line.md
  - Coming from:
      - scipy.md
      - casadi.md
      - pyomo.md
      - ampl.md
  - Methods:
      - methods.md
      - algorithm.md
      - hessians.md
  - More examples:
      - notebooks/control.md
      - notebooks/classical_methods.md
      - notebooks/from_casadi.md
      - notebooks/from_pyomo.md
      - notebooks/from_ampl.md
  - Measurements:
      - performance.md
      - papers.md
  - Reference:
      - Released names: api.md
      - reference/jaxpen.md
      - reference/jaxpen.solvers.md
      - reference/jaxpen.solvers.stops.md
      - reference/jaxpen.inner.md
      - reference/jaxpen.hessians.md
      - reference/jaxpen.penalties.md
      - reference/jaxpen.lab.md
      - reference/jaxpen.plot.md
      - reference/jaxpen.problems.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - licence.md
