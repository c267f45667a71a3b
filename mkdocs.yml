site_name: ltrc-pp
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: true
            members_order: source
            heading_level: 3
markdown_extensions: [tables, pymdownx.superfences]
nav:
  - index.md
  - tutorial.md
  - Guide:
      - models.md
      - markers.md
      - shapes.md
      - processes.md
      - parts.md
      - smooths.md
      - classes.md
      - excess.md
      - histories.md
      - states.md
      - data.md
      - likelihoods.md
      - uncertainty.md
      - reporting.md
      - prediction.md
      - checking.md
      - mcmc.md
      - priors.md
      - extending.md
      - factors.md
      - large.md
      - saving.md
      - translation.md
      - upgrading.md
  - Evidence:
      - methods.md
      - simulations.md
      - performance.md
      - limits.md
  - api.md
  - architecture.md
