# The flood-filling network of the FISBe paper (Mais et al. 2024, section A.3.2), trained on the
# completely labeled samples. It needs a GPU, and days. docs/baselines.md compares it with theirs.
model:
  class_path: fisbe_train.models.ffn.FloodFilling
  init_args:
    width: 32
    depth: 12
    field_of_view: 33
    step: 8
    input_gain: 1
    initialization: glorot
    optimizer_name: sgd
    learning_rate: 1.0e-3
    gradient_clip: 0.7
    seed_blur: 0
    seed_gray: luminance
    seed_threshold: 0.15
    seed_min_size: 500
    overlap_moves: 0
data:
  crop_size: 65  # the field of view, and two steps in each direction
  batch_size: 4
  partly_weight: 0
  centers:
    class_path: fisbe_train.models.ffn.BalancedCenters
    init_args:
      radius: 32
      bin_edges: [0.025, 0.05, 0.075, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  augmentations: [DropSmallLabels, Flip, Transpose]
trainer:
  max_steps: 2000000
  val_check_interval: 100000
