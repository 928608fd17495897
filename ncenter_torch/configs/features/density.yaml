# Correlations of the neighbour density, on atoms and on pairs.
name: density
density:
  cutoff: 4.0           # Å
  width: 0.3            # the Gaussians' σ, Å
  n_max: 6              # radial functions
  l_max: 4
  scaling_radius: null  # r0 of the radial scaling 1 / (1 + (r/r0)^m); null for none
  scaling_exponent: 2.0
pair:
  cutoff: ${..density.cutoff}  # atoms further apart than this have no matrix elements
nu: 2                   # the highest order on atoms
pair_nu: 1              # the highest order on pairs
lambda_max: 4           # the highest λ that is carried from one order to the next

# Each of these is a number, a list by order, or null to keep everything.
channels: null          # principal components; those of ν=1 are the data-optimal radial basis
product_channels: null  # leading channels of each factor that enter a product
pair_channels: null     # leading channels of an atom that enter its pairs
pair_radial: null       # data-optimal radial functions of the second center
