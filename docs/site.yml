# The site's settings, in the format of mkdocs.yml. recipes/site.py adds the reference, and builds it.
site_name: evoxels-nn
site_description: PyTorch layers that solve PDEs on voxel microstructures
use_directory_urls: false  # so that the pages also open straight from the disk

theme:
  font: false  # its fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

extra:
  generator: false

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-scan.md
      - tutorial-network.md
      - gallery.md
  - Simulate:
      - concepts.md
      - equations.md
      - materials.md
      - steppers.md
      - steady.md
      - your-own-equation.md
  - Measure:
      - properties.md
      - files.md
      - command-line.md
  - Learn:
      - training.md
      - training-data.md
      - tables.md
      - coefficients.md
      - error-bars.md
      - surrogates.md
  - Design:
      - design.md
      - reconstruction.md
  - Run at scale:
      - many-processes.md
      - performance.md
      - backends.md
      - limits.md
      - architecture.md
