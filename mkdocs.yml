site_name: ncenter-torch
site_description: Learn molecular Hamiltonians from equivariant N-center features
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # one entry may describe several arguments
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - Use:
      - organic.md
      - your-own-data.md
      - predictions.md
      - crystals.md
      - clusters.md
      - results.md
  - Extend:
      - architecture.md
      - own-parts.md
      - own-trainer.md
      - modules.md
  - Look up:
      - commands.md
      - configuration.md
      - theories.md
      - coarse-scf.md
      - data.md
      - formats.md
      - conventions.md
      - paper.md
      - glossary.md
  - API:
      - api/package.md
      - api/symmetry.md
      - api/features.md
      - api/heads.md
      - api/data.md
      - api/training.md
