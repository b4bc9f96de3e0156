site_name: bandwatch
site_dir: build/manual
strict: true
# Links name the files, so that the manual can be read without a server.
use_directory_urls: false
theme: {name: mkdocs, highlightjs: false}
hooks: [docs/generate.py]
exclude_docs: |
  generate.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions: [attr_list, mkdocs-click, pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.venv/layout]
          options:
            extensions: [griffe_sphinx] # reads the "#:" comments on fields
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            filters: ["!^_", "!^model_config$"]

nav:
  - Start: index.md
  - Tutorial:
      - tutorial/bands-from-a-file.md
      - tutorial/first-beamtime.md
  - How-to guides:
      - how-to/first-light.md
      - how-to/events.md
      - how-to/analysers.md
      - how-to/theory.md
      - how-to/page.md
      - how-to/offline.md
      - how-to/bluesky.md
      - how-to/simulator.md
      - how-to/cluster.md
      - how-to/access.md
      - how-to/deploy.md
  - Explanation:
      - explanation/monitor.md
      - explanation/reconstruction.md
      - explanation/solver-map.md
      - explanation/mrf.md
      - explanation/drift.md
      - explanation/design.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/config.md
      - reference/api.md
      - reference/files.md
      - reference/run-file.md
      - reference/wire.md
      - figures.md
