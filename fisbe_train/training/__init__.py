"""What a training needs around the model: the trainer, its checkpoints, its logs and stopping."""
