# The model that ships with the package. It sees no real image. `make pretrained` rebuilds it.
extends: linker-small.yaml
model:
  init_args:
    backbone:
      init_args: {outer_convolutions: 2}
    normalization: {clip: auto, background: true, mirror: true, haze: true, rgb: true}
    graph_share: 0.35
    window_size: 96
    window_overlay: 0.15
    steps_per_window: 15
data:
  simulation:
    class_path: fisbe_train.simulation.volumes.Simulator
    init_args:
      size: 96
      neurons: [2, 7]
      channels: [1, 1, 2, 3, 3, 3, 3, 3, 4]
      bits: [8, 12, 12, 12]
      empty: 0.05
  centers:
    init_args: {anywhere: 0.2, neuron: 0.65, overlap: 0.15, jitter: 8}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
      init_args: {keep_z: true}
    - class_path: DimOverlay
      init_args: {p: 0.25, contrast: [3, 12]}
    - class_path: PermuteChannels
      init_args: {p: 1}
    - class_path: Intensity
      init_args: {scale: [0.7, 1.4], shift: 0}
trainer:
  max_steps: 10000
  val_check_interval: 1625
