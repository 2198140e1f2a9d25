# The last stage of scattnet_v2:dlrsd_world: its decoder, on the frozen encoder.
extends: scattnet_v2/fast_third
summary: "The default: SCAttNet V2 on ResNet-18, for DLRSD's 17 land-cover classes, trained on many places."
limits: >-
  It has no class of roads. Only DLRSD shows it airplanes, ships, docks, courts, tanks and mobile homes, so elsewhere
  those are the least sure. Close houses can merge, and featureless ground or haze can be taken for water.
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
start_from: runs/fast_fourth
seed: 4
minutes: 6
pseudo_labels:
  model: runs/world_second
  stands_for_in:
    "*/Field_*": {water: [field, bare soil], paved: [field, bare soil, pavement], tree: [trees, field]}
    "*/Grass_*": {water: [grass, field], tree: [trees, grass], bare ground: [grass, field, bare soil]}
    "*/Forest_*": {water: trees, bare ground: trees, low vegetation: [trees, grass]}
data:
  folders:
    world/christchurch:
      weight: 10
      stands_for:
        not building: [not buildings, not mobile home, not tanks, not water, not sea]
    world/barnarp: {weight: 5}
  val_chips: 48
optimizer: {lr: 6e-4, frozen_encoder: true, frozen_norms: 1}
