# PatchPerPix as in the FISBe paper (Mais et al. 2024, section A.3.1). It needs a GPU, and days.
# docs/patchperpix.md sets each line beside the authors' own.
model:
  class_path: fisbe_train.models.ppp.PatchPerPix
  init_args:
    backbone:
      class_path: fisbe_train.models.common.UNet
      init_args: {width: 20, growth: 3, depth: 3, narrowing: 1.2, init: fan_out}
    head_init: unbiased
    patch_size: 7
    patch_loss_on: all
    normalization: {clip: 1500}
    learning_rate: 1.0e-4
    tile_size: 188
    foreground_rule: per_class
    foreground_threshold: 0.9
    overlap_threshold: 0.1
    min_foreground_size: 200
    patch_threshold: 0.5
    cover: skeleton
    partition: components
data:
  crop_size: 140
  batch_size: 2
  partly_weight: 0  # ppp-partly.yaml trains on the partly labeled samples too
  centers:
    class_path: BiasedCenters
    init_args: {anywhere: 0.05, neuron: 0.7, overlap: 0.25, jitter: 26}  # half the output
  augmentations:
    - class_path: DropSmallLabels
      init_args: {size: 5}
    - class_path: Flip
    - class_path: Transpose
    - class_path: Elastic
      init_args: {spacing: 20, jitter: 1}
    - class_path: UniformRotation
    - class_path: PermuteChannels
      init_args: {p: 0.5}
    - class_path: Overlay
      init_args: {p: 0.3}
    - class_path: Hue
      init_args: {p: 0.3, turn: 0.5}
    - class_path: Intensity
      init_args: {scale: [0.9, 1.1], shift: 0.1}
trainer:
  max_steps: 300000
  val_check_interval: 10000
