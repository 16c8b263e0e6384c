site_name: kan-pwa-plugin
site_description: Certified output bounds for Kolmogorov-Arnold Networks
site_dir: build/site
strict: true
# Pages then also open from the disk. Only the search needs a server, such as `mkdocs serve`.
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - methods.md
      - networks.md
      - properties.md
      - questions.md
      - converting.md
      - auto-lirpa.md
  - Explanation:
      - how-it-works.md
      - soundness.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - Reference:
      - api.md
      - reference.md
      - cli.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The theme would otherwise fetch its fonts from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # These are the anchors that GitHub makes, so one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks: [scripts/mkdocs_hooks.py]
watch: [README.md, kan_pwa_plugin]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
