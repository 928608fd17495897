# Join the shards that `ncenter label shard=... shards=...` wrote, in the order of the structures.
#
#   ncenter merge output=water.h5

output: ???       # the dataset file to write: the same output that the shards were given
overwrite: false  # whether an existing output may be replaced
