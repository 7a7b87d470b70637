site_name: jebm
strict: true
theme: readthedocs

nav:
  - index.md
  - Start:
      - tutorial.md
      - switching.md
      - figures.md
  - Models:
      - climate.md
      - physics.md
      - processes.md
      - studies.md
      - stepping.md
      - equation.md
  - Data:
      - calibration.md
      - record.md
      - intervals.md
      - observed-kernels.md
      - emulators.md
      - fitting.md
      - files.md
  - Look up:
      - scaling.md
      - reference.md
      - validation.md
      - benchmarks.md
      - architecture.md

# The equations are written as GitHub wants them: in `math` blocks, or between dollar signs.
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { mode: generic }

extra_css:
  - manual.css
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-chtml.min.js

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            inherited_members: true
            docstring_section_style: list
            filters: ["!^_"]
