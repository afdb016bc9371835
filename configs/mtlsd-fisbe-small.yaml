# mtlsd-small.yaml for light microscopy, where neurons are thin, rare, and overlap.
extends: mtlsd-small.yaml
model:
  init_args:
    backbone:
      init_args: {pooling: [2]}
    normalization: {percentile: null, clip: auto, background: true}
    log_gain: 100
    diagonals: true
    foreground_threshold: 0.9
    quantile: 0.25
    merge_threshold: 0.8
    sigma_voxels: 3
    tile_size: 96
    context: 4
data:
  crop_size: 24
  batch_size: 4
  centers:
    init_args: {anywhere: 0.15, neuron: 0.55, overlap: 0.3, jitter: 6}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
      init_args: {keep_z: true}
    - class_path: Overlay
    - class_path: PermuteChannels
      init_args: {p: 1}
    - class_path: Intensity
      init_args: {scale: [0.6, 1.5], shift: 0, clip: true}
validation:
  init_args: {metrics: []}
best_checkpoint:
  init_args: {monitor: val/S}
trainer:
  val_check_interval: 1500
