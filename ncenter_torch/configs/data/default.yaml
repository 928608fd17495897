path: null          # a dataset file, a DeepH folder, or structure files, which is labelled and cached
n_train: null       # structures to train on, validation included; by default all that are not tested on
n_test: null        # structures to test on; by default a fifth, or what n_train leaves if that is fewer
split: random       # ordered (the first n_train, the last n_test), a file of rows, or QH9's: qh9_random, qh9_size_ood, qh9_geometry, qh9_mol
seed: 0             # for the random split, and for sampling
valence: null       # in a custom basis, each element's electrons, as in {Mo:14,Te:6}; by default found from the data
values: null        # for target=property: an .npz or .npy file, mayer_bond_orders or three_center_overlaps

# How structures are labelled. A dataset file brings its own level of theory.
basis: def2-svp     # a spherical basis that PySCF knows
method: hf          # hf, or a density functional by PySCF's name
density_fit: false  # faster for all but the smallest molecules
ecp: auto           # an ECP's name, auto for the one that belongs to the basis, or null for none
grid_level: 4       # the DFT integration grid
kmesh: null         # the k-points of crystals, such as [8,8,1]; by default as many as each one needs

# Where structures come from when there is no path.
sample:
  molecule: null    # a structure file, or a name such as ethanol
  n: 1000           # how many to draw; only those that the split uses are labelled
  temperature: 500  # in kelvin; null draws widely distorted water, or a crystal
  field: null       # an electric field [x,y,z] in atomic units, or a number: random fields up to that size
origin: null        # where the structures can be had; shown when there is neither a path nor a molecule
