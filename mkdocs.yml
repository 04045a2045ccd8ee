site_name: hhstream
site_description: A fast, second-order simulator for networks of Hodgkin-Huxley neurons
strict: true
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: site/*.py
hooks: [docs/site/repository_files.py]
extra_css: [site/style.css]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # nothing is loaded from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: blue grey, accent: deep orange}

markdown_extensions:
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            extensions: [docs/site/docstring_examples.py]

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - from-neuron.md
      - from-brian2.md
      - from-pynn.md
      - sonata.md
  - Building a model:
      - configs.md
      - cells.md
      - synapses.md
      - dendrites.md
      - neuron.md
      - mod-files.md
      - neuroml.md
  - Running and analysing:
      - methods.md
      - analysis.md
      - python.md
      - batches.md
      - parallel.md
      - selftest.md
  - Fitting to data:
      - fitting-tutorial.md
      - recordings.md
      - fitting.md
  - Reference:
      - api.md
      - results.md
      - guarantees.md
      - performance.md
  - The project:
      - architecture.md
      - contributing.md
      - changelog.md
