# Predict each structure's matrix and write them all to a dataset file, which ncenter_torch.read opens.
#
#   ncenter predict model=outputs/water/model.safetensors structures=new.xyz output=predicted.h5

model: ???        # a model file, or the folder of the run that made it
structures: ???   # any structure file that ASE reads, or a dataset file
output: ???       # the dataset file to write; an .npz for a model of a property
overwrite: false  # whether an existing output may be replaced
