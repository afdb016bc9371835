# A small long-range.yaml.
extends: affinities-small.yaml
model:
  init_args:
    long_range: [3, 5, 13]
