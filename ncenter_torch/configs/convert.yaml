# Make a dataset file from matrices that you have already. Their orbital order, units and method are tested.
#
#   ncenter convert source=QH9Stable.db output=qh9.h5
#   ncenter convert source=deeph_folder output=crystals.h5
#   ncenter convert structures=water.xyz matrices=fock.npy basis=def2-svp convention=pyscf output=water.h5

source: null           # a QH9, SchNOrb, PhiSNet or nablaDFT database, DeepH folders, or a .chk, .molden or .fchk file or a folder of them
structures: null       # without source: any structure file
matrices: null         # without source: an .npy with a stack of matrices, or an .npz with one for each structure
output: ???            # the dataset file to write
format: ncenter        # deeph: write DeepH folders instead; source may then be a dataset file too

# With source, the file decides whichever of these you leave out.
basis: null            # the basis of the calculation, by PySCF's name; custom takes the shells that source lists
convention: pyscf      # the order and signs within a shell: pyscf, m, orca, psi4, openmx or aims
target: fock           # what the matrices are: fock, lowdin, saph, saph_nonorthogonal, density or overlap
unit: hartree          # of the matrices, if they are energies: hartree, ev or rydberg
length_unit: angstrom  # of the positions: angstrom or bohr
method: hf             # how they were computed: hf, or a density functional by PySCF's name
density_fit: false     # whether they were computed with density fitting
ecp: auto              # their ECP's name, auto for the one that belongs to the basis, or null for none
valence: null          # in a custom basis, each element's electrons, as in {Mo:14,Te:6}; by default found from the data
grid_level: 4          # their DFT integration grid

verify: true           # false takes the convention, the units and the method on trust, and leaves a level shift in
overwrite: false       # whether an existing output may be replaced
