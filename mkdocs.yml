# `make docs` builds this. The pages, and their order, are those of the README's table.
site_name: firedrake-biot
site_dir: out/site
strict: true
use_directory_urls: false

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false # so that a reader fetches nothing from elsewhere
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow]
extra_css: [docs/site/style.css]

hooks:
  - docs/site/repository.py
  - docs/site/formulas.py
  - docs/site/reference.py

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as on GitHub

plugins:
  - search:
      separator: '[\s\-,.:!=\[\]()"/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # read the source, so that no Firedrake is needed
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site/reference.py:PublicNames]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
