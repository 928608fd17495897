# Predict each structure's matrix and write them all to a dataset file, which ncenter_torch.read opens.
# The bands and the density of states of crystals are plotted beside it.
#
#   ncenter predict model=outputs/water/model.safetensors structures=new.xyz output=predicted.h5
#   ncenter predict model=outputs/water structures=new.xyz output=levels.csv

model: ???        # a model file, or the folder of the run that made it
structures: null  # a structure file, a folder or glob of them, or a dataset file
smiles: null      # one molecule as SMILES, such as CCO, in place of structures
output: ???       # the dataset file to write, or a .csv for a table of levels and dipoles; an .npz for a model of a property
overlap: given    # that of a DeepH folder, which then needs no Hamiltonian; or predicted
format: ncenter   # deeph: output is a new folder, with a DeepH folder for each structure
overwrite: false  # whether an existing output may be replaced
