# Print the levels, dipole and charges of molecules, or write a table, orbitals or the predicted matrices.
# The bands and the density of states of crystals are plotted beside a dataset file.
#
#   ncenter predict model=organic smiles='CC(=O)Nc1ccc(O)cc1'
#   ncenter predict model=organic structures=library.sdf output=levels.csv
#   ncenter predict model=organic smiles=c1ccccc1O output=lumo.cube orbital=lumo
#   ncenter predict model=outputs/water/model.safetensors structures=new.xyz output=predicted.h5

model: ???        # organic, a model file, or the folder of the run that made it
structures: null  # a structure file, a folder or glob of them, or a dataset file
smiles: null      # one molecule as SMILES, such as CCO, in place of structures
output: null      # a .csv table, a .molden or .cube file, an .npz for a property, or else a dataset file; null prints
orbital: homo     # what a cube shows: homo, lumo, homo-1, lumo+2, ..., a level's number, or density
overlap: given    # that of a DeepH folder, which then needs no Hamiltonian; or predicted
format: ncenter   # deeph: output is a new folder, with a DeepH folder for each structure
overwrite: false  # whether an existing output may be replaced
