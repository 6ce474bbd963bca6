# The manual as a site: mkdocs build --strict. docs/contributing.md says more.
site_name: bipartite-spark
site_description: Effects for experiments that treat one side of a marketplace and measure the other
hooks: [docs/site_files.py]
watch: [README.md, CHANGELOG.md, bipartite_spark]
use_directory_urls: false # so that the pages also open from a disk

theme:
  name: material
  font: false # no request goes to another host
  features: [content.code.copy, navigation.sections, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: README.md
  - Guides:
      - From orders to a decision: docs/guide.md
      - docs/init.md
      - docs/real-log.md
      - docs/planning.md
      - docs/metrics.md
      - docs/entry.md
      - docs/questions.md
      - docs/report.md
      - docs/checks.md
      - docs/amazon.md
  - Reference:
      - docs/commands.md
      - docs/api.md
      - docs/settings.md
      - docs/inputs.md
      - docs/tables.md
      - CHANGELOG.md
  - Methods:
      - docs/methods.md
      - docs/markets.md
      - docs/curves.md
      - docs/accuracy.md
      - docs/designs.md
  - Platforms:
      - docs/engines.md
      - docs/sizing.md
      - docs/spark-submit.md
      - docs/spark-connect.md
      - docs/databricks.md
      - docs/airflow.md
  - Development:
      - docs/contributing.md
      - docs/architecture.md
