# Make a dataset file from structures and matrices that you have already.
#
#   ncenter convert structures=water.xyz matrices=fock.npy basis=def2-svp convention=pyscf output=water.h5

structures: ???     # any structure file that ASE reads
matrices: ???       # an .npy with a stack of matrices, or an .npz with one for each structure
basis: ???          # the basis of the calculation, by PySCF's name
output: ???         # the dataset file to write
convention: pyscf   # the order of the orbitals in a shell: pyscf, or m for m = -l..l in p shells too
target: fock        # what the matrices are: fock, lowdin, saph, saph_nonorthogonal, density or overlap
unit: hartree       # of the matrices, if they are energies: hartree, ev or rydberg
method: hf          # how they were computed: hf, or a density functional by PySCF's name
density_fit: false  # whether they were computed with density fitting
ecp: auto           # their ECP's name, auto for the one that belongs to the basis, or null for none
grid_level: 4       # their DFT integration grid
overwrite: false    # whether an existing output may be replaced
