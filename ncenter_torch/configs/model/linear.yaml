# Ridge regression, block by block.
name: linear
frame: lab         # bond: turn pairs into the frame of their bond; fixed: μ-dependent λ=1 weights
regulariser: null  # the ridge penalty; null chooses one for each block by cross-validation
folds: 3
whiten: 0.0        # from 0 to 1: how far features are brought to one size before the penalty
