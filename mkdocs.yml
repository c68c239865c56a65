# `make docs` builds the site in build/site. The hook adds the README, the navigation and the API reference.
site_name: newtonx
site_description: Newton's method for large structured systems, written in JAX
site_dir: build/site
use_directory_urls: false  # so that the pages can be opened from the disk too
strict: true
hooks: [docs/site/hooks.py]
watch: [README.md, newtonx, problems]
extra_css: [docs/site/style.css]

theme:
  name: material
  font: false  # web fonts would come from another host
  icon:
    logo: material/square-root
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            line_length: 88
            members_order: source
            separate_signature: true  # ruff breaks the long ones into lines
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
