# Compute a crystal's bands along a path, write the numbers to a file, and plot them beside it.
#
#   ncenter bands structures=MoTe2 output=mote2.csv
#   ncenter bands model=outputs/graphene structures=POSCAR kpath=GMKG output=bands.npz weights=true

model: null       # a model file or its run's folder; null takes the Hamiltonian that structures holds
structures: ???   # a structure file, a dataset file or a DeepH folder
index: 0          # which of its structures
output: ???       # a .csv in eV, or an .npz in Hartree; the plot is the .png beside it
reference: null   # a dataset file or DeepH folder to plot against; by default structures, if it has a Hamiltonian
kpath: null       # special points such as GMKG, or a K_PATH file; by default the folder's K_PATH, or ASE's path
n_points: null    # k-points on the path; by default a K_PATH's own, 240, or 30 for a large cell
n_bands: null     # only so many around the Fermi level; by default all, or 40 for a large cell
energy_ev: null   # take those around this energy instead
window_ev: null   # how far the plot reaches above and below; by default 12, or as far as the bands
threshold: null   # drop the directions in which S(k) is below this; by default from the known error of S
weights: false    # add each shell's share of each band to the file and the plot
vectors: false    # add the eigenvectors to an .npz
overlap: given    # for a model: the overlap of a DeepH folder, or predicted
valence: null     # for a DeepH folder: each element's electrons, as in {Mo:14,Te:6}; by default found from the data
overwrite: false  # whether existing files may be replaced
