# Gradient descent with Lightning.
name: gradient
epochs: 50
batch_size: 16
learning_rate: 1.0e-2
validation_fraction: 0.1  # of the training structures
accelerator: auto
logger: csv               # or tensorboard, wandb, null
