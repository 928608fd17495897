# Correlations of the neighbour density on atoms and pairs, as in the paper. Distances in Å.
name: density
density:
  cutoff: 4.0
  width: 0.3            # the Gaussians' σ
  n_max: 6              # radial functions
  l_max: 4
  scaling_radius: null  # r0 of the radial scaling 1 / (1 + (r/r0)^m); null for none
  scaling_exponent: 2.0
  radial: gto           # at most 16 of the paper's functions; or cosine, for the long pairs of crystals
pair:                   # the Gaussian of the second center
  cutoff: ${..density.cutoff}  # atoms further apart than this have no matrix elements
  width: ${..density.width}
  n_max: ${..density.n_max}
  l_max: ${..density.l_max}    # 0 is enough with model.frame=bond
  scaling_radius: ${..density.scaling_radius}
  scaling_exponent: ${..density.scaling_exponent}
  radial: ${..density.radial}
nu: 2                   # the highest order on atoms
pair_nu: 1              # the highest order on pairs and triples

# Each of these is a number, a list by order whose last entry repeats, or null to keep everything.
lambda_max: null        # for ν = 1, 2, ...: the highest λ that enters an order and that it passes on
channels: [8, 200]      # principal components for ν = 1, 2, ...; ν=1 is the data-optimal radial basis
product_channels: null  # for ν = 2, 3, ...: leading channels of each factor that enter the product
pair_channels: [8, 16]  # for ν = 1, 2, ...: leading channels of an atom that enter its pairs
pair_radial: [6, 4, 2]  # for ν = 0, 1, ...: data-optimal radial functions of the second center

component_bits: 16      # or 8 or 64: wide products' principal components are rounded to this, for a small file
trainable: false        # let gradient training change the contractions
field_order: 0          # 1 or 2: add the response to each structure's electric field
