# The manual's site, which Zensical builds.
site_name: walleye-ad
use_directory_urls: false  # so that the built pages open from a folder
theme:
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
validation: { invalid_links: true, invalid_link_anchors: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(files|findings|page|record|results|scenario|squares|trade_off_chart)$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start here: [tutorial.md, choosing.md, yearly.md]
  - Basics: [input.md, fits.md, convergence.md, diagnostics.md, random_effects.md, bayesian.md, admb.md, importing.md]
  - Models:
      - Catch-at-age: sca.md
      - The Great Lakes form: great_lakes.md
      - State-space assessment: state_space.md
      - Tag returns: brownie.md
      - The integrated model: integrated.md
      - tag_studies.md
      - Monthly distribution: distribution.md
      - abundance.md
      - Live recaptures: open_population.md
      - telemetry.md
      - everyday.md
      - surveys.md
      - Your own model: custom.md
      - gallery.md
  - Advice and simulation: [advice.md, closed_loop.md, studies.md, tag_design.md, gpus_and_clusters.md]
  - API reference:
      - reference/models.md
      - reference/results.md
      - reference/field.md
      - reference/management.md
      - reference/studies.md
      - reference/parts.md
  - The library: [validation.md, calibration.md, outside_data.md, benchmarks.md, architecture.md]
