# The last stage of scattnet_v2:world_fast: its own decoder, on the encoder that dlrsd_world shares.
extends: scattnet_v2/world
summary: "The quick one, for colour imagery of anywhere: SCAttNet V2 on ResNet-18, with 8 classes."
limits: >-
  It makes the mistakes of world more often: close houses merge, road and paved ground are confused, and smooth ground
  or deep shadow is taken for water. Large dark roofs are taken for road, and dark imagery maps worse. Vehicles need
  pixels of 0.3 m or finer. It has no class for snow or clouds.
start_from: runs/fast_fourth
start_classes:
  building: buildings
  paved: pavement
  tree: trees
  low vegetation: grass
  bare ground: bare soil
  vehicle: cars
arguments: {detail_blocks: []}
seed: 4
minutes: 6
data:
  resolution: [0.3, 0.4]
  folders:
    world/barnarp: {seen_at: [0.22, 0.4]}
    world/zanzibar: {seen_at: [0.2, 0.3]}
    world/nairobi: {seen_at: [0.2, 0.3]}
    world/banepa: {seen_at: [0.2, 0.36]}
    world/california: {pseudo_labels: true}
  batch_size: 8
  crop_size: 192
  epoch_size: 100000
  val_chips: 56
  augment: {shadow: 0.1, wither: 0.05}
optimizer: {lr: 6e-4, frozen_encoder: true, frozen_norms: 1, warmup: 0.05}
