# The same, trained on the partly labeled samples too.
extends: ffn.yaml
data:
  partly_weight: 0.3333
