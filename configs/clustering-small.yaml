# Color clustering by hue and saturation alone, of the voxels that stand out from their background.
extends: clustering.yaml
model:
  init_args:
    normalization: {clip: auto, background: true}
    blur: 0.8
    contrast: 3
    peak_share: 0.15
    ignore_brightness: true
    color_distance: 50
    link_distance: 5
    merge_distance: 45
