site_name: jaxtuples
site_description: Matched tuples and fully blocked factorial experiments in JAX
site_dir: site
use_directory_urls: false # So that the pages also open from disk.
strict: true
exclude_docs: _hooks/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Nothing is loaded from elsewhere.
  palette: {primary: teal, accent: teal}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [assets/site.css]

hooks:
  - docs/_hooks/formulas.py
  - docs/_hooks/reference.py
  - docs/_hooks/tutorials.py

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - attr_list
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_hooks/constructors.py]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            line_length: 80

nav:
  - Start:
      - Start here: index.md
      - tutorials/simulating.md
      - tutorials/tuning.md
      - tutorials/benchmarking.md
      - tutorials/experiment.md
  - Guides:
      - Choosing:
          - guides/designs.md
          - guides/analyses.md
      - Designing:
          - guides/matching.md
          - guides/balancing.md
          - Factorials: guides/factorials.md
          - guides/tuning.md
          - guides/sample-size.md
          - guides/theory.md
      - Simulating:
          - guides/simulation.md
          - guides/estimators.md
          - guides/workbench.md
          - guides/extending.md
          - guides/scaling.md
      - Real experiments:
          - guides/experiments.md
          - guides/waves.md
          - guides/columns.md
          - guides/estimands.md
          - guides/randomization.md
          - guides/pooled.md
          - guides/files.md
  - Reference:
      - reference/index.md
      - jaxtuples: reference/jaxtuples.md
      - dgps: reference/dgps.md
      - designs: reference/designs.md
      - matching: reference/matching.md
      - contrasts: reference/contrasts.md
      - estimators: reference/estimators.md
      - inference: reference/inference.md
      - simulation: reference/simulation.md
      - theory: reference/theory.md
      - tuning: reference/tuning.md
      - numpy: reference/numpy.md
      - reference/commands.md
  - Methods and evidence:
      - evidence/methods.md
      - evidence/levels.md
      - evidence/reproduction.md
      - evidence/benchmarks.md
      - evidence/accelerators.md
      - architecture.md
