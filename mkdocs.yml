site_name: nadir-zoo
site_description: Trained PyTorch Lightning models for segmenting aerial and satellite imagery
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # the pages ask no other server for anything
  icon: {logo: material/satellite-variant}
  palette: {primary: teal, accent: teal}
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocs-jupyter: {execute: true, allow_errors: false, include_source: true, cache: false, include: ["*.ipynb"]}
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            heading_level: 3
            members: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false,
                                returns_named_value: false}

nav:
  - Start:
      - index.md
      - Choosing weights: weights.md
      - Map and measure: tutorials/map_and_measure.ipynb
      - Find and count: tutorials/find_and_count.ipynb
      - Train and compare: tutorials/train_and_compare.ipynb
  - How to:
      - Map:
          - predicting.md
          - extracting.md
          - measuring.md
          - assessing.md
          - describing.md
          - notebooks.md
      - Teach:
          - finding.md
          - counting.md
          - fine-tuning.md
          - annotating.md
          - boxes.md
      - Research:
          - training.md
          - lightning.md
          - partial-labels.md
          - research.md
          - publishing.md
  - Papers:
      - scattnet.md
      - world.md
      - crfas.md
      - agmsseg.md
      - boxgmm.md
      - msrin.md
  - Leaderboard:
      - leaderboard.md
      - benchmarks.md
  - Reference:
      - api.md
      - models.md
      - imagery.md
      - datasets.md
      - labels.md
      - layers.md
      - recipes.md
      - outputs.md
      - speed.md
      - adding-a-model.md
      - developing.md
      - Changelog: changelog.md
