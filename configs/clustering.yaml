# Color clustering with the settings of the FISBe paper (Mais et al. 2024, section A.3.3), but for
# the denoiser: BM4D is for non-commercial use only. `--model.denoiser bm4d` takes it.
model:
  class_path: fisbe_train.models.clustering.ColorClustering
  init_args:
    gray: luminance
    threshold: 0.08
    min_size: 800
    space_distance: 5
    color_distance: 14
    link_distance: 20
trainer:
  max_steps: 1  # there is nothing to learn: validate once, and write the checkpoint
crop_sheet: null
