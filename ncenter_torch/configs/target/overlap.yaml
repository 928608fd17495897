# The overlap matrix.
name: overlap
baseline: null  # or guess: learn the difference from the initial guess
