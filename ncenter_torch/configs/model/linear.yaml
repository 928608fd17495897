# Ridge regression, block by block.
name: linear
