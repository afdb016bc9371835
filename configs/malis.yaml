# The affinities, by the constrained MALIS loss after 10,000 steps.
extends: affinities.yaml
model:
  init_args:
    malis: true
    first_stage: 0.025
