# Affinities to the nearest neighbors, as for the FIB-SEM volumes of Sheridan et al. 2021
# (supplement D). It needs a GPU, and days. The other five networks extend this file.
model:
  class_path: fisbe_train.models.affinities.Affinities
  init_args:
    backbone:
      class_path: fisbe_train.models.common.UNet
      init_args: {width: 12, growth: 6, pooling: [2, 2, 3]}
    normalization: {percentile: 99.99}
    learning_rate: 5.0e-5
    adam_beta1: 0.95
    tile_size: 268
    context: 16
    quantile_method: waterz
    sigma_voxels: 8  # the paper's 80 nm, at 10 nm a voxel. `sigma: 0.08` says it in µm
data:
  crop_size: 196
  batch_size: 1
  centers:
    class_path: BiasedCenters
    init_args: {anywhere: 1, neuron: 0, overlap: 0}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
    - class_path: UniformRotation
    - class_path: Elastic
      init_args: {spacing: 40, jitter: 2}
    - class_path: ShiftedSections
      init_args: {rate: 0.01, most: 1}
    - class_path: Intensity
      init_args: {scale: [0.9, 1.1], shift: 0.1}
validation:
  init_args: {metrics: [voi]}
best_checkpoint:
  init_args: {monitor: val/voi_sum}
trainer:
  max_steps: 400000
  val_check_interval: 10000
