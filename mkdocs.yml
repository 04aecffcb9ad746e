site_name: nebp_jax
site_description: Neural enhanced belief propagation for multi-object tracking, in JAX
exclude_docs: "*.py*"
theme:
  name: readthedocs
  navigation_depth: 3
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      # These are the anchors that GitHub gives, so one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference.py]
            docstring_style: google
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            inherited_members: true
            filters:
              - "!^_"
              # These members serve the package's own modules, and are no part of the public API.
              - "!^(network_classes|told_classes|uses_similarity|gnn|corrects|uses_context|from_sources)$"
              - "!^(uses_cameras|pools_classes|leaders|parameters_of|widened|serving|changed)$"
              - "!^(without_empty_sizes|first_fault|of_cameras|least_existence|best_tracks|summary)$"
              - "!^(from_dict|by_name)$"
nav:
  - index.md
  - Track:
      - data.md
      - video.md
      - adapting.md
      - library.md
  - Train and evaluate:
      - training.md
      - features.md
      - evaluation.md
      - paper.md
  - Your own models:
      - state_space.md
      - learning.md
      - own_gnn.md
  - Look up:
      - reference.md
      - parameters.md
      - method.md
      - results.md
      - speed.md
      - changelog.md
