# The overlap matrix.
name: overlap
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
