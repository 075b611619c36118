site_name: torchstock
site_dir: build/site
use_directory_urls: false  # so that the site can be read from a folder, without a server
exclude_docs: |
  hooks.py
  __pycache__/
hooks:
  - docs/hooks.py

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [wide.css]

markdown_extensions:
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
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warnings: false  # one entry may describe several arguments

validation:
  anchors: warn

nav:
  - Start:
      - index.md
      - install.md
      - notebooks.md
      - from-r.md
  - Tutorials:
      - first-assessment.md
      - yearly-update.md
      - covariate.md
      - survey-every-second-year.md
  - An assessment:
      - assessments.md
      - workbench.md
      - serve.md
      - when-a-fit-fails.md
      - studies.md
      - advice.md
      - strategy-evaluation.md
  - Models:
      - sam.md
      - biomass.md
      - spict.md
      - age-models.md
      - gadget.md
      - gadget-data.md
      - own-model.md
  - Making the data:
      - surveys.md
      - samples.md
      - stomachs.md
      - regression.md
  - To look up:
      - reference.md
      - files.md
      - running.md
      - validation.md
      - performance.md
      - architecture.md
