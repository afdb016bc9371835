# The affinities, with further ones that only help them learn.
extends: affinities.yaml
model:
  init_args:
    long_range: [3, 5, 13]
