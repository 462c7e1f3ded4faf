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
  - Using it:
      [tutorial.md, install.md, laboratory.md, images.md, runs.md, components.md, walls.md, unknowns.md,
       extending.md, gallery.md, troubleshooting.md, limits.md, glossary.md]
  - Reference: [commands.md, reference.md, geometry.md, data.md, results.md, api.md, docstrings.md]
  - Background: [method.md, accuracy.md, experiments.md, performance.md, architecture.md]
