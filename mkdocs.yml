site_name: glrjax
site_description: Unbiased gradients of simulations that jump, in JAX
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Guide:
      - models.md
      - methods.md
      - rare.md
      - ratios.md
      - optimization.md
      - limitations.md
  - Reference:
      - api.md
      - mathematics.md
      - performance.md
      - papers.md
      - architecture.md
