# Affinities and local shape descriptors from one network.
extends: affinities.yaml
model:
  init_args:
    descriptors: multitask
