# Affinities and local shape descriptors from one network.
extends: affinities.yaml
model:
  init_args:
    backbone:
      init_args: {output_width: 14}  # more than its 13 outputs
    descriptors: multitask
