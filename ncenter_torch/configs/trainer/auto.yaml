# The closed form, followed by gradient descent if the model is a network or the loss has spectral terms.
name: auto
epochs: 50
max_minutes: null          # a wall-time budget for gradient descent; the schedule ends with it
batch_size: 8              # structures
learning_rate: null        # null suits the head
loss:                      # the weight of each term
  blocks: 1.0
  levels: 0.0
  gap: 0.0
  dipole: 0.0
  occupied: null           # the window of levels: so many occupied and empty ones at the gap; null for all
  empty: null
validation_fraction: 0.05  # of the training structures
accelerator: auto          # or cpu, gpu
logger: csv                # or tensorboard, wandb, null
