# The fourth stage of dlrsd_world: larger crops, in more kinds of light.
extends: scattnet_v2/fast_second
start_from: runs/fast_third
start_classes: {road: pavement}
seed: 3
minutes: 93
pseudo_labels:  # scene names correct the teacher, which takes smooth ground for water and misses trees in us_cities
  model: runs/world_second
  second_teacher: {model: "scattnet_v2:dlrsd_dinov2", classes: {trees: tree}, images: "*/satimage_*"}
  stands_for_in:
    "*/satimage_*": {bare ground: pavement, low vegetation: [trees, grass, pavement]}
    "*/barnarp_*": {water: [water, grass, trees]}
    "*/Field_*": {water: [field, bare soil], paved: [field, bare soil, road], tree: [trees, field]}
    "*/Grass_*": {water: [grass, field], tree: [trees, grass], bare ground: [grass, field, bare soil]}
    "*/Forest_*": {water: trees, bare ground: trees, low vegetation: [trees, grass], paved: [trees, road]}
    "*/Parking_*": {road: [road, pavement], bare ground: [bare soil, pavement]}
data:
  resolution: [0.3, 0.4]
  folders:
    ucm: {weight: 50, seen_at: [0.24, 0.42]}
    world/christchurch:
      weight: 15
      seen_at: [0.2, 0.5]
      stands_for:
        not building: [not buildings, not mobile home, not tanks, not water, not sea]
    world/barnarp: {weight: 7, seen_at: [0.19, 0.4]}
    world/zanzibar: {weight: 4, seen_at: [0.18, 0.3]}
    world/nairobi: {weight: 2, seen_at: [0.18, 0.3]}
    world/banepa: {weight: 4, seen_at: [0.19, 0.36]}
    world/us_cities: {weight: 22, seen_at: [0.23, 0.5]}
    world/massachusetts: {weight: 2, seen_at: [0.4, 0.9]}
    world/japan: {weight: 6, seen_at: [0.2, 0.45]}
    world/mumbai: {weight: 7, seen_at: [0.27, 0.55]}
    world/dronedeploy: {weight: 1.5, seen_at: [0.15, 0.2]}
    world/rural_asia: {weight: 2, seen_at: [0.4, 1.0]}
    world/california: {weight: 6, seen_at: [0.28, 0.55]}
    world/unlabelled: {weight: 10}
  batch_size: 10
  crop_size: 160
  val_chips: 56
  augment:
    zoom: [0.9, 1.6]
    brightness: 0.32
    contrast: 0.3
    gamma: 0.3
    saturation: 0.45
    tint: 0.08
    sharpen: 0.25
    shadow: 0.15
    wither: 0.08
optimizer: {lr: 1.5e-3, encoder_lr: 9e-4, betas: [0.9, 0.99], frozen_norms: 0.15, warmup: 0.015}
