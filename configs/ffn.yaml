# The flood-filling network of the FISBe paper (Mais et al. 2024, section A.3.2), trained on the
# completely labeled samples. It needs a GPU, and days.
model:
  class_path: fisbe_train.models.ffn.FloodFilling
  init_args:
    width: 32
    depth: 12
    field_of_view: 33
    step: 8
    optimizer_name: sgd
    learning_rate: 1.0e-3
data:
  crop_size: 49
  batch_size: 4
  partly_weight: 0
  centers:
    class_path: fisbe_train.models.ffn.BalancedCenters
  augmentations: [Flip, Transpose]
trainer:
  max_steps: 2000000
  val_check_interval: 100000
