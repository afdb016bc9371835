# Color clustering by hue and saturation alone, with a threshold that keeps dim neurons.
extends: clustering.yaml
model:
  init_args:
    blur: 0.7
    threshold: 0.02
    ignore_brightness: true
    color_distance: 50
    link_distance: 5
