# A small acrlsd.yaml.
extends: aclsd-small.yaml
model:
  init_args:
    second_sees_image: true
