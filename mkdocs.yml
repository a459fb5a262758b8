site_name: pyomo-fractional
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - examples.md
  - modeling.md
  - options.md
  - after.md
  - troubleshooting.md
  - proofs.md
  - algorithms.md
  - benchmarks.md
  - api.md
  - glossary.md
  - bibliography.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
