site_name: pp_security
site_description: Grid security studies for pandapower
# The built site opens from a folder, and fetches nothing.
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [manual.css]
extra: {generator: false}

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy]
  palette: {primary: blue grey}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            extensions: [docs/tools/api_docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            show_attribute_values: false
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
            show_bases: false

nav:
  - Start:
      - index.md
      - start/first-assessment.md
      - start/your-own-grid.md
      - start/python.md
  - How-to:
      - how-to/outages.md
      - how-to/remedies.md
      - how-to/margin.md
      - how-to/weak-buses.md
      - how-to/areas.md
      - how-to/regulators.md
      - how-to/headroom.md
      - how-to/year.md
      - how-to/compare.md
      - how-to/faults.md
      - how-to/controls.md
      - how-to/capacitors.md
      - how-to/facts.md
      - how-to/long-runs.md
      - how-to/searches.md
      - how-to/plugin.md
      - how-to/extend.md
      - how-to/engine.md
  - Theory:
      - theory/index.md
      - theory/power-flow.md
      - theory/response.md
      - theory/regulators.md
      - theory/continuation.md
      - theory/modes.md
      - theory/areas.md
      - theory/contingencies.md
      - theory/remedies.md
      - theory/planning.md
      - theory/dynamics.md
      - theory/controls.md
      - theory/capacitors.md
      - theory/facts.md
      - theory/optimizers.md
      - theory/architecture.md
  - Reference:
      - reference/index.md
      - reference/commands.md
      - Each study: reference/studies/
      - reference/settings.md
      - reference/command-line.md
      - reference/results.md
      - reference/verdict.md
      - reference/limits.md
      - reference/elements.md
      - reference/outages.md
      - reference/dynamic-data.md
      - reference/grid-files.md
      - reference/formats.md
      - reference/side-tables.md
      - reference/net-tables.md
      - reference/cases.md
      - reference/hooks.md
      - API: reference/api/
  - Validation:
      - validation/index.md
      - validation/power-flow.md
      - validation/grid-files.md
      - validation/areas.md
      - validation/contingencies.md
      - validation/planners.md
      - validation/dynamics.md
      - validation/optimizers.md
      - validation/performance.md
