site_name: pyro-stargp
site_description: Space-time autoregressive Gaussian-process transport maps for Pyro and xarray
theme: readthedocs

nav:
  - index.md
  - Tutorials:
      - tutorials/README.md
      - tutorials/weather-generator.md
      - tutorials/scenario.md
      - tutorials/downscaling.md
      - tutorials/gauges.md
      - tutorials/ensemble.md
      - tutorials/counts.md
      - tutorials/likelihood.md
      - tutorials/structure.md
      - tutorials/epidemic.md
  - Manual:
      - model.md
      - choosing.md
      - emulator.md
      - downscaling.md
      - files.md
      - tables.md
      - marginals.md
      - pyro.md
      - summary.md
      - diagnostics.md
      - scale.md
      - troubleshooting.md
  - Reference:
      - glossary.md
      - api.md
      - model-format.md
      - engines.md
      - figures.md
      - experiments.md
      - contributing.md

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
