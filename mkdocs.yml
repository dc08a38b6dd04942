site_name: pystaneco
site_description: Hand-written Stan models for ecological and environmental field data
strict: true
use_directory_urls: false # so that the built site opens from a folder
theme:
  name: readthedocs
  navigation_depth: 3
extra_css: [site.css]
hooks: [tools/site.py]
markdown_extensions: [tables, fenced_code, toc]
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
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/kriged-map.md
      - tutorials/abundance-index.md
      - tutorials/own-model.md
      - tutorials/edited-model.md
      - coming-from-r.md
  - Models:
      - models/spatial-linear.md
      - models/spatial-glm.md
      - models/joint-counts.md
      - models/space-time-counts.md
      - models/advection-diffusion.md
      - models/wavelet-dynamics.md
      - models/moving-knot-dynamics.md
      - models/condition-index.md
      - models/ordinal-abundance.md
      - models/land-use-mixture.md
  - Using any model:
      - data.md
      - engines.md
      - results.md
      - warnings.md
      - workflow.md
      - saved-fits.md
      - citing.md
  - Editing a model:
      - editing-stan.md
      - plain-programs.md
      - stan-model.md
      - Cookbook:
          - edits/spatial-linear.md
          - edits/spatial-glm.md
          - edits/joint-counts.md
          - edits/space-time-counts.md
          - edits/advection-diffusion.md
          - edits/wavelet-dynamics.md
          - edits/moving-knot-dynamics.md
          - edits/condition-index.md
          - edits/ordinal-abundance.md
          - edits/land-use-mixture.md
      - stan-functions.md
  - Evidence:
      - published-estimates.md
      - calibration.md
      - stress.md
      - benchmarks.md
  - API reference:
      - api.md
  - developing.md
