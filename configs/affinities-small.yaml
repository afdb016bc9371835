# Affinities for electron microscopy, with no GPU.
extends: affinities.yaml
model:
  init_args:
    backbone:
      init_args: {width: 16, growth: 2, pooling: [2, 2], batch_norm: true, pad_in_training: true}
    normalization: {mirror: true}
    criterion: cross-entropy
    learning_rate: 4.0e-3
    adam_beta1: 0.9
    schedule: decay
    freeze_norm: 0.3
    sigma_voxels: 4
    tile_size: 152
    context: 8
    quantile_method: interpolated  # which the measured scores are for
data:
  crop_size: 32
  batch_size: 2
  augmentations:
    - class_path: Flip
    - class_path: Transpose
    - class_path: Rotate
      init_args: {p: 0.5, degrees: 45, any_axis: true}
    - class_path: Intensity
      init_args: {scale: [0.8, 1.2], shift: 0.1, clip: true}
trainer:
  max_steps: 1500
  val_check_interval: 500
