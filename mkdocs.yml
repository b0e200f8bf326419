site_name: sfd
site_description: Sound field decomposition from a microphone array
site_dir: build/manual
use_directory_urls: false # so that the pages open from the disk, with no server
strict: true

theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Guides:
      - guides/paper.md
      - guides/keras.md
      - guides/recordings.md
      - guides/machines.md
      - guides/talkers.md
      - guides/fields.md
      - guides/calibration.md
      - guides/serving.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/inputs.md
      - reference/outputs.md
      - reference/warnings.md
      - reference/methods.md
      - reference/networks.md
      - reference/exports.md
      - reference/architecture.md
      - reference/bibliography.md
  - Results:
      - results/snapshots.md
      - results/recordings.md
      - results/speed.md
