# A search over training settings, for W&B's server: `wandb sweep` this file, then `wandb agent ID`.
# The agents find the data through $FISBE_ROOT.
program: fisbe_train
command: ["${env}", "${interpreter}", "-m", "${program}", fit, --config, ppp-small.yaml, "${args}"]
method: bayes
metric: {name: val/S, goal: maximize}
run_cap: 20
parameters:
  model.learning_rate: {distribution: log_uniform_values, min: 0.0005, max: 0.02}
  model.different_weight: {values: [1, 3, 10]}
  model.log_gain: {values: [10, 50, 200]}
  data.partly_weight: {values: [0, 0.3333, 1]}
