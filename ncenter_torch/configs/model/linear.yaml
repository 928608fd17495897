# Ridge regression, block by block.
name: linear
regulariser: null  # the ridge penalty; null chooses one for each block by cross-validation
folds: 3
