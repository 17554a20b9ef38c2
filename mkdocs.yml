site_name: surrogate
site_description: Learn how a system evolves from noisy, incomplete observations of it
site_dir: build/site
strict: true
exclude_docs: |
  site/*.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: repository/

nav:
  - Getting started:
      - index.md
      - tutorial.md
  - Gallery:
      - gallery/index.md
      - gallery/chaotic_equations.md
      - gallery/pendulum_from_its_angle.md
      - gallery/driven_system.md
      - gallery/gaps_in_a_map.md
      - gallery/partial_differential_equation.md
      - gallery/sparse_turbulence.md
      - gallery/seasonal_forecast.md
      - gallery/calibration.md
      - gallery/online_estimation.md
  - How-to:
      - data.md
      - search.md
      - memory.md
      - fields.md
      - evaluation.md
      - python.md
      - running.md
      - Physical models:
          - own-model.md
          - calibration.md
          - parameter-fields.md
      - Other methods:
          - methods.md
          - networks.md
          - large-grids.md
          - online.md
          - iterative.md
      - extending.md
      - repository/CONTRIBUTING.md
  - Explanation:
      - concepts.md
      - mathematics.md
      - architecture.md
  - Reference:
      - api.md
      - configuration.md
  - Results:
      - results.md
      - papers.md
      - repository/benchmarks/README.md

theme:
  name: material
  font: false
  icon: {logo: material/chart-bell-curve-cumulative}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey, accent: blue}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey, accent: blue}
extra_css: [site/style.css]
extra:
  polyfills: [site/iframe-worker.js]  # Under this name, it keeps the offline plugin from fetching one.

hooks: [docs/site/keys.py, docs/site/mathml.py, docs/site/offline.py]
watch: [conf, surrogate]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 80
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}

markdown_extensions:
  - md_in_html
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # The anchors that GitHub makes.
