# A small flood-filling network that needs no GPU.
model:
  class_path: fisbe_train.models.ffn.FloodFilling
  init_args:
    normalization: {clip: auto, background: true}
    width: 16
    depth: 3
    field_of_view: 13
    step: 4
    log_gain: 200
    flood_color: true
    optimizer_name: adam
    learning_rate: 4.0e-3
    schedule: decay
    training_moves: 6
    training_floods: 4
    seed_contrast: 3
    move_threshold: 0.6
    mask_threshold: 0.35
    merge_angle: 16
    overlap_moves: 1
    min_fields_at_once: 2
data:
  crop_size: 25
  batch_size: 1
  partly_weight: 1
  centers:
    class_path: fisbe_train.models.ffn.BalancedCenters
    init_args: {radius: 7}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
      init_args: {keep_z: true}
    - class_path: Overlay
      init_args: {p: 0.2}
    - class_path: DimOverlay
      init_args: {p: 0.4, contrast: [2.5, 10]}
    - class_path: PermuteChannels
      init_args: {p: 1}
    - class_path: Hue
      init_args: {p: 0.3}
    - class_path: Intensity
      init_args: {scale: [0.6, 1.5], shift: 0, clip: true}
trainer:
  max_steps: 4000
  val_check_interval: 2000
