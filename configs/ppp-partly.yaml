# ppp.yaml, trained on the partly labeled samples too. The paper has no score for this.
extends: ppp.yaml
data:
  partly_weight: 0.3333
