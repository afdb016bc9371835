# A small flood-filling network that trains in under 10 minutes on two cores.
model:
  class_path: fisbe_train.models.ffn.FloodFilling
  init_args:
    width: 16
    depth: 3
    field_of_view: 15
    step: 4
    log_gain: 50
    relative_color: true
    optimizer_name: adam
    learning_rate: 3.0e-3
    schedule: decay
    move_threshold: 0.75
    mask_threshold: 0.45
    seed_threshold: 0.012
data:
  crop_size: 23
  batch_size: 6
  partly_weight: 1
  centers:
    class_path: fisbe_train.models.ffn.BalancedCenters
    init_args: {radius: 7}
  augmentations:
    - class_path: Flip
    - class_path: Transpose
      init_args: {keep_z: true}
    - class_path: PermuteChannels
      init_args: {p: 1}
    - class_path: Intensity
      init_args: {scale: [0.6, 1.5], shift: 0}
trainer:
  max_steps: 8000
  val_check_interval: 8000
