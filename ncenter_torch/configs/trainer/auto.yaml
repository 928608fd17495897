# The closed form, followed by gradient descent if the model is a network or the loss has spectral terms.
name: auto
epochs: 50
max_minutes: null          # a wall-time budget for gradient descent; the schedule ends with it
batch_pairs: 1000          # a batch ends before it has more pairs than this,
batch_size: 8              # or more structures than this; null for no limit
learning_rate: null        # null suits the head
clip: null                 # the largest norm of a gradient, with the loss in mHa; null for no limit
loss:                      # the weight of each term
  blocks: 1.0
  lowdin: 0.0              # the matrix in the Löwdin basis, for target=fock
  density: 0.0             # to first order; for a model that is to start an SCF
  levels: 0.0
  gap: 0.0
  dipole: 0.0
  occupied: null           # the window of levels: so many occupied and empty ones at the gap; null for all
  empty: null
validation_fraction: 0.05  # of the training structures
accelerator: auto          # or cpu, gpu
devices: 1                 # processes on each node, one for each GPU
num_nodes: 1
workers: 0                 # loader processes of each rank, which read from disk ahead of it
precision: 64              # or 32, for the features; sums and solves are always in float64
logger: csv                # or tensorboard, wandb, null
checkpoint_minutes: 15     # gradient descent is saved this often, after each epoch, and at a signal
