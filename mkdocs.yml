site_name: nls-fem
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [scripts/site.py]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Home: index.md
  - Start: [tutorial.md, install.md]
  - Recipes: [laboratory.md, images.md, runs.md, components.md, walls.md, unknowns.md, extending.md]
  - Background: [method.md, accuracy.md, performance.md, limits.md]
  - Reference: [reference.md, files.md, api.md, docstrings.md, troubleshooting.md, glossary.md,
                architecture.md]
