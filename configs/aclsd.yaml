# A network for descriptors, and after 400,000 steps a second one for affinities from those.
extends: affinities.yaml
model:
  init_args:
    descriptors: auto-context
    second_backbone:
      class_path: fisbe_train.models.common.UNet
      init_args: {width: 12, growth: 6, pooling: [2, 2, 3]}
    second_trim: 2
    first_stage: 0.5714
    tile_size: 340
data:
  crop_size: 304
trainer:
  max_steps: 700000
