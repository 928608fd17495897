# The Fock matrix in the ordinary, non-orthogonal basis.
name: fock
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
