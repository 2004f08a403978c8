# Every label of the image is a grain. Upsample a map whose grains are under about 12 voxels wide.
# evoxels-nn simulate grains.tif --config configs/grain_growth.yaml --out DIR
equation: grain-growth
steps: 200
every: 20
