site_name: ax_manifold API reference
docs_dir: docs/reference
site_dir: build/reference
use_directory_urls: false  # so that the pages open from the disk
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Client and parameters: index.md
  - Cards: analysis.md
  - Plain BoTorch: botorch.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            inherited_members: false
            members_order: source
            show_root_heading: true
            show_source: false
