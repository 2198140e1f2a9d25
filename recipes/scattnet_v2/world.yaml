# The last stage of scattnet_v2:world. It unfolds tokens into the finer maps, and sees the ground closer.
extends: scattnet_v2/world_second
summary: "The accurate one, for colour imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
limits: >-
  Buildings that touch come out as one. Road and paved ground are often confused. Smooth dark fields and thick haze can
  be taken for water, and scrub for trees. Vehicles need pixels of 0.3 m or finer. It has no class for snow or clouds.
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
start_from: runs/world_second
arguments: {detail_blocks: [3, 7]}
seed: 2
minutes: 106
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
  resolution: [0.2, 0.3]
  folders:
    ucm: {weight: 19, seen_at: [0.22, 0.4]}
    gid: {weight: 1.5}
    world/christchurch:
      weight: 15
      seen_at: [0.18, 0.48]
      stands_for: {not building: [not building, not water]}  # what the teacher calls water here is the shade of hedges
    world/barnarp: {weight: 6, seen_at: [0.16, 0.38]}
    world/zanzibar: {weight: 5, seen_at: [0.15, 0.24]}
    world/nairobi: {weight: 2, seen_at: [0.15, 0.24]}
    world/banepa: {weight: 4, seen_at: [0.16, 0.34]}
    world/us_cities: {weight: 23, seen_at: [0.22, 0.48]}
    world/massachusetts: {weight: 2, seen_at: [0.4, 0.8]}
    world/japan: {weight: 5, seen_at: [0.2, 0.42]}
    world/mumbai: {weight: 7, seen_at: [0.25, 0.5]}
    world/dronedeploy: {weight: 2.5, seen_at: [0.13, 0.18]}
    world/rural_asia: {weight: 2.5, seen_at: [0.4, 0.9]}
    world/california: {weight: 4, seen_at: [0.27, 0.5]}
    world/unlabelled: {weight: 6}
  crop_size: 192
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
  val_chips: 56
  augment: {zoom: [0.9, 1.6], saturation: 0.45, sharpen: 0.25, shadow: 0.2, wither: 0.12}
optimizer: {lr: 1.2e-3, encoder_lr: 7e-5, betas: [0.9, 0.99], frozen_norms: 0.15, warmup: 0.02}
