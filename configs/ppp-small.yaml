# A small PatchPerPix that needs no GPU.
model:
  class_path: fisbe_train.models.ppp.PatchPerPix
  init_args:
    backbone:
      class_path: fisbe_train.models.common.UNet
      init_args: {width: 16, growth: 2, depth: 1, batch_norm: true, pad_in_training: true}
    normalization: {clip: auto, background: true}
    head: pairwise
    log_gain: 50
    different_weight: 3
    max_patches: 512
    learning_rate: 5.0e-3
    schedule: decay
    tile_size: 80
    foreground_threshold: 0.35
    overlap_threshold: 0.25
    patch_threshold: 0.35
    cover: foreground
data:
  crop_size: 24
  batch_size: 4
  centers:
    class_path: BiasedCenters
    init_args: {anywhere: 0.15, neuron: 0.55, overlap: 0.3, jitter: 6}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
      init_args: {keep_z: true}
    - class_path: Overlay
      init_args: {p: 0.3}
    - class_path: PermuteChannels
      init_args: {p: 1}
    - class_path: Intensity
      init_args: {scale: [0.6, 1.5], shift: 0, clip: true}
trainer:
  max_steps: 1600
  val_check_interval: 800
