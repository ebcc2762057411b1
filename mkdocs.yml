site_name: pyomo_stress
site_description: Reactive power planning with Pyomo
strict: true
use_directory_urls: false  # the built site also opens from a folder
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__/"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no request to a font server
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Learn:
      - planner.md
      - tutorial.md
      - researcher.md
      - choosing.md
      - gallery.md
  - Plan:
      - planning.md
      - robust.md
      - controls.md
      - margin.md
      - controller.md
      - studies.md
  - Files in and out:
      - inputs.md
      - psse.md
      - tables.md
      - results.md
      - reports.md
      - writing-back.md
  - Reference:
      - cli.md
      - api.md
      - solvers.md
      - glossary.md
  - How it works:
      - mathematics.md
      - models.md
      - exact-placement.md
      - bounds.md
      - findings.md
      - benchmarks.md
      - architecture.md
