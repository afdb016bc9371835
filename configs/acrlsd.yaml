# As aclsd.yaml, but the second network sees the image too.
extends: aclsd.yaml
model:
  init_args:
    second_sees_image: true
