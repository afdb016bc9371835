# A small mtlsd.yaml.
extends: affinities-small.yaml
model:
  init_args:
    descriptors: multitask
