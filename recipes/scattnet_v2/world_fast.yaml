# The last stage of scattnet_v2:world_fast. Of the encoder, which dlrsd_world shares, only the batch statistics change.
extends: scattnet_v2/world
summary: "The quick one, for colour imagery of anywhere: SCAttNet V2 on ResNet-18, with 8 classes."
limits: >-
  It makes the mistakes of world more often: close houses merge, road and paved ground are confused, and smooth ground
  or deep shadow is taken for water. Large dark roofs are taken for road, and dark imagery maps worse. Vehicles need
  pixels of 0.3 m or finer. It has no class for snow or clouds.
start_from: runs/fast_second
start_classes:
  building: buildings
  paved: pavement
  tree: trees
  low vegetation: grass
  bare ground: bare soil
  vehicle: cars
seed: 2
minutes: 6
data: {crop_size: 192, epoch_size: 100000}
optimizer: {lr: 8e-4, frozen_blocks: 9, warmup: 0.05}
