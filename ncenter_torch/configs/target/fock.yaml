# The Fock matrix in the ordinary, non-orthogonal basis.
name: fock
baseline: null  # or guess: learn the difference from the initial guess
