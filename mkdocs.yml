site_name: jaxlangevin
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            heading_level: 3
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: false
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
nav:
  - Overview: index.md
  - guide.md
  - Using it:
      [reading.md, fitting.md, formulas.md, comparing.md, tracing.md, noise.md, shocks.md, beyond.md, inertia.md,
       two-variables.md, trends.md, many-records.md, results.md,
       implications.md, plots.md, command-line.md, saving.md, large-data.md]
  - Behind it: [method.md, paper.md, accuracy.md, speed.md, contributing.md]
  - reference.md
  - changelog.md
