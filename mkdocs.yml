site_name: streamcit
site_description: Is X independent of Y given Z? For logs of any size.
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: material
  font: false # The site loads nothing from elsewhere.
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            # The options' entries are added to the docstrings when they are imported.
            force_inspection: true
            show_root_heading: true
            show_source: false
            heading_level: 3
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guides: [guides/experiment.md, guides/conversion.md, guides/confounding.md, guides/graph.md, guides/monitor.md]
  - Using it:
      - results.md
      - notices.md
      - glossary.md
      - rates.md
      - numbers.md
      - formats.md
      - tables.md
      - clusters.md
      - monitoring.md
      - files.md
      - planning.md
  - Reference: [reference.md, api.md, method.md, state-format.md, benchmarks.md]
  - Working on it: [architecture.md, contributing.md]
