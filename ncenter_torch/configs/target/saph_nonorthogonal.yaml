# The symmetry-adapted projected Hamiltonian in the non-orthogonal valence basis.
name: saph_nonorthogonal
baseline: null  # or guess: learn the difference from the initial guess
