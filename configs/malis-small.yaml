# A small malis.yaml.
extends: affinities-small.yaml
model:
  init_args:
    malis: true
    first_stage: 0.5
