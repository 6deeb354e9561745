# `mkdocs serve` shows the site, and `mkdocs build` writes it to site/. Both need the `docs` extra.
site_name: jaxtdoa
site_description: Fast, differentiable positioning from times of arrival and Doppler, in JAX

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /citation.md
  /licence.md

exclude_docs: /hooks/
hooks:
  - docs/hooks/repository.py
  - docs/hooks/mathematics.py
watch: [README.md, jaxtdoa, notebooks]
extra_css: [style.css]

theme:
  name: material
  font: false # The site loads nothing from another host.
  icon:
    logo: material/crosshairs-gps
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Use light colours }

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's rule, so that one link to a heading works both there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - meta
  - search:
      separator: '[\s\-,;:!=\[\]()"`/_]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, warn_missing_types: false }
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Start:
      - start/indoor.md
      - start/sound.md
      - start/aircraft.md
      - start/receivers.md
      - start/gnss.md
      - start/research.md
  - Manual:
      - Files and the command:
          - tables.md
          - reading.md
          - gnss.md
          - results.md
          - command.md
          - recordings.md
          - sync.md
      - Fixes:
          - method.md
          - statuses.md
          - models.md
          - gradients.md
          - signals.md
      - Tracks:
          - tracks.md
          - motion.md
          - lasting.md
      - Analysis:
          - design.md
          - survey.md
          - plots.md
      - The implementation:
          - speed.md
          - architecture.md
  - Reference:
      - api.md
      - reference/problem.md
      - reference/kinds.md
      - reference/solving.md
      - reference/tracking.md
      - reference/analysis.md
      - reference/signals.md
      - reference/conversions.md
      - reference/tables.md
      - reference/plot.md
      - reference/gnss.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/1_first_fix.md
      - notebooks/2_the_paper.md
      - notebooks/3_tdoa_and_fdoa.md
      - notebooks/4_station_layout.md
      - notebooks/5_calibrate_and_learn.md
      - notebooks/6_tracks.md
      - notebooks/7_a_path_by_its_bound.md
      - notebooks/8_a_posterior_map.md
      - notebooks/9_a_passive_radar.md
      - notebooks/10_passes_of_satellites.md
      - notebooks/11_choosing_sites.md
      - notebooks/12_from_iq_to_a_fix.md
