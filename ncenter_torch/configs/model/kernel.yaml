# Sparse kernel regression, block by block.
name: kernel
