# A small aclsd.yaml.
extends: affinities-small.yaml
model:
  init_args:
    descriptors: auto-context
    second_backbone:
      class_path: fisbe_train.models.common.UNet
      init_args: {width: 16, growth: 2, pooling: [2], batch_norm: true, pad_in_training: true}
    first_stage: 0.6
trainer:
  max_steps: 2000
