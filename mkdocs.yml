site_name: jaxprice
site_description: Price ride-fare guarantees as options, in JAX
use_directory_urls: false  # so that the site opens from a folder, with no server
hooks: [manual/hooks.py]
watch: [README.md, jaxprice, calibrate, jaxprice_cli]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - def_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/raw-file.md
      - tutorials/gradients.md
      - tutorials/strikes.md
  - Guides:
      - pickup.md
      - meter.md
      - fares.md
      - learning.md
      - offers.md
      - risk.md
      - products.md
      - commands.md
      - python.md
      - extending.md
  - Background:
      - model.md
      - performance.md
      - reproduction.md
      - architecture.md
  - Reference:
      - glossary.md
      - data.md
      - reference/commands.md
      - reference/python.md
      - reference/jaxprice.md
      - reference/calibrate.md
      - reference/jaxprice.products.md
      - reference/jaxprice.sampling.md
      - reference/jaxprice.laws.md
      - reference/jaxprice.cluster.md
