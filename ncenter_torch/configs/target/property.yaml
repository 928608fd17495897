# A tensor on atoms, pairs or triples, whose arrays data.values names.
name: property
n_centers: 2         # 1 for atoms, 2 for pairs, 3 for triples
lam: 0               # λ; the last axis of the arrays is μ = -λ..λ, and absent for 0
sigma: 1             # 1 for a tensor, -1 for a pseudotensor
exchange: symmetric  # or antisymmetric, or none: what swapping two atom indices does
