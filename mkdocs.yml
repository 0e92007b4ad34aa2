site_name: torch-sdlra
site_description: Sketched dynamical low-rank approximation in PyTorch
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: { anchors: warn, omitted_files: warn }
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(agree|halos|lazy|masked|reconcile|unchecked)$"] # These serve the library itself.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Home: index.md
  - Learn: [dlra.md, sketching.md, tutorial.md, pitfalls.md, glossary.md]
  - gallery.md
  - Guides:
      - equations.md
      - error.md
      - integrators.md
      - inner-solvers.md
      - tensors.md
      - formats.md
      - recipes.md
      - runs.md
      - files.md
      - training.md
      - devices.md
      - parareal.md
      - problems.md
      - extending.md
      - limits.md
  - Reference:
      - reference/states.md
      - reference/fields.md
      - reference/operators.md
      - reference/solving.md
      - reference/sketches.md
      - reference/runs.md
      - reference/problems.md
  - Background: [performance.md, paper.md, architecture.md, CHANGELOG.md, CONTRIBUTING.md, Licence: LICENSE.md]
