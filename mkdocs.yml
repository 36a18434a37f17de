site_name: fmab-jax
site_description: Factor mixture analysis, latent classes and item response theory, in JAX
strict: true
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, fmab_jax, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default fonts come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search: {separator: '[\s\-_,;:.()/]+'}  # so that "(LCA)," is found as LCA
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:FieldComments, docs/hooks.py:DefaultValues]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Worked studies:
      - notebooks/categories_or_dimensions.md
      - notebooks/validate_a_scale.md
  - How to:
      - installing.md
      - data.md
      - fitting.md
      - writing-a-model.md
      - choosing-a-model.md
      - fit-checks.md
      - uncertainty.md
      - interpretation.md
      - covariates.md
      - surveys.md
      - plots-and-report.md
      - bayesian.md
      - scikit-learn.md
      - from-mplus-or-mirt.md
  - More notebooks:
      - notebooks/pure_jax.md
      - notebooks/bayesian_workflow.md
      - notebooks/two_factors.md
      - notebooks/nlsf_simulated.md
  - Reference:
      - api.md
      - command-line.md
      - reading-rules.md
      - model.md
      - algorithm.md
      - methods.md
      - saved-format.md
      - compiled-programs.md
      - models/README.md
      - architecture.md
  - Evidence:
      - accuracy-and-speed.md
      - studies.md
      - paper.md
