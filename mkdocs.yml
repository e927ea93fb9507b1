site_name: ftguard
site_description: Guards for code that raises, answers wrongly, hangs or is killed.
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - stacking.md
  - Errors and wrong answers:
      - retry.md
      - circuit-breaker.md
      - recovery-block.md
      - n-version.md
      - redundant.md
      - rollback.md
      - objects.md
  - Hangs and crashes:
      - watchdog.md
      - isolation.md
      - supervised.md
  - Work that survives a kill:
      - checkpoints.md
      - idempotent.md
      - keys.md
      - journal.md
      - stores.md
  - Recipes:
      - training.md
      - web.md
  - Control loops:
      - control-loop.md
      - sequence.md
      - critical.md
      - reasonable.md
      - thesis.md
  - Testing with faults:
      - testing.md
      - sweeps.md
      - crash-tests.md
      - campaigns.md
      - machine-level.md
      - line-level.md
      - mutation.md
      - lander.md
  - Estimating reliability:
      - estimate.md
      - processors.md
      - redundancy-models.md
      - growth.md
      - data-files.md
  - In production:
      - events.md
      - security.md
      - figures.md
  - Reference:
      - reference/guards.md
      - reference/durable.md
      - reference/control.md
      - reference/events.md
      - reference/faults.md
      - reference/reliability.md
      - reference/reports.md
  - The project:
      - architecture.md
      - sources.md
