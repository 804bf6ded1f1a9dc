site_name: fenics_solo
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]
hooks: [docs/hooks.py]
extra_css: [style.css]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature: true
            show_bases: false
            merge_init_into_class: true
            heading_level: 2
nav:
  - Home: index.md
  - Learn: [tutorial.md, decks.md, demos.md, method.md]
  - Use: [installing.md, usage.md, long-runs.md, troubleshooting.md, options.md, api.md]
  - Evidence: [results.md, peers.md, paper.md]
  - Contribute: [search.md, contributing.md]
