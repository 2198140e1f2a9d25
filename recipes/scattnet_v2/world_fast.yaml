# The last stage of scattnet_v2:world_fast: its own decoder, on the encoder that dlrsd_world shares.
extends: scattnet_v2/world_second
summary: "The quick one, for colour imagery of anywhere: SCAttNet V2 on ResNet-18, with 8 classes."
limits: >-
  It makes the mistakes of world more often: close houses merge, road and paved ground are confused, and smooth ground
  or deep shadow is taken for water. Large dark roofs are taken for road, and dark imagery maps worse. Vehicles need
  pixels of 0.3 m or finer. It has no class for snow or clouds.
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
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
pseudo_labels:
  model: runs/world_second
  # us_cities draws roads on through the crowns and labels no tree, so the teacher has unlearned trees there.
  second_teacher: {model: "scattnet_v2:dlrsd_dinov2", classes: {trees: tree}, images: "*/satimage_*"}
  stands_for_in:
    "*/satimage_*": {bare ground: paved, low vegetation: [tree, low vegetation, paved]}
    "*/barnarp_*": {water: [water, low vegetation, tree]}
    # RSSCN7's scene names correct the teacher, which takes smooth ground for water and leafless trees for soil.
    "*/Field_*":
      water: [low vegetation, bare ground]
      paved: [bare ground, low vegetation, road]
      tree: [tree, low vegetation]
    "*/Grass_*": {water: low vegetation, tree: [tree, low vegetation], bare ground: [low vegetation, bare ground]}
    "*/Forest_*": {water: tree, bare ground: tree, low vegetation: [tree, low vegetation], paved: [tree, road]}
    "*/Parking_*": {road: [road, paved], bare ground: [bare ground, paved]}
data:
  folders:
    ucm: {weight: 19, seen_at: [0.22, 0.4]}
    gid: {weight: 1.5}
    world/christchurch:
      weight: 15
      seen_at: [0.18, 0.48]
      stands_for: {not building: [not building, not water]}  # what the teacher calls water here is the shade of hedges
    world/barnarp: {weight: 6, seen_at: [0.22, 0.4]}
    world/zanzibar: {weight: 5, seen_at: [0.2, 0.3]}
    world/nairobi: {weight: 2, seen_at: [0.2, 0.3]}
    world/banepa: {weight: 4, seen_at: [0.2, 0.36]}
    world/us_cities: {weight: 23, seen_at: [0.22, 0.48]}
    world/massachusetts: {weight: 2, seen_at: [0.4, 0.8]}
    world/japan: {weight: 5, seen_at: [0.2, 0.42]}
    world/mumbai: {weight: 7, seen_at: [0.25, 0.5]}
    world/dronedeploy: {weight: 2.5, seen_at: [0.13, 0.18]}
    world/rural_asia: {weight: 2.5, seen_at: [0.4, 0.9]}
    world/california: {weight: 4, seen_at: [0.27, 0.5], pseudo_labels: true}
    world/unlabelled: {weight: 6}
  batch_size: 8
  crop_size: 192
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
  val_chips: 56
  augment: {zoom: [0.9, 1.6], saturation: 0.45, sharpen: 0.25, shadow: 0.1, wither: 0.05}
optimizer: {lr: 6e-4, encoder_lr: 7e-5, betas: [0.9, 0.99], frozen_encoder: true, frozen_norms: 1, warmup: 0.05}
