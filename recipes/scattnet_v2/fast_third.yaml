# The third stage of dlrsd_world: its decoder, in DLRSD's classes alone.
format: 1
model: scattnet_v2
start_from: runs/fast_second
start_classes: {}
seed: 2
minutes: 6
pseudo_labels:
  model: runs/world_first
  confidence: 0.6
  stands_for:
    building: buildings
    road: pavement
    paved: pavement
    tree: trees
    low vegetation: [grass, field, chaparral]
    bare ground: [bare soil, sand, field]
    water: [water, sea]
    vehicle: cars
data:
  resolution: [0.3, 0.4]
  folders:
    ucm: {dataset: dlrsd, weight: 70, pseudo_labels: false}
    world/christchurch:
      weight: 8
      seen_at: [0.22, 0.6]
      stands_for: &buildings
        building: buildings
        not building: [not buildings, not mobile home, not tanks]
    world/barnarp: {weight: 3, seen_at: [0.22, 0.4], stands_for: *buildings}
    world/zanzibar: {weight: 4, seen_at: [0.19, 0.3], stands_for: *buildings}
    world/nairobi: {weight: 2, seen_at: [0.19, 0.3], stands_for: *buildings}
    world/banepa: {weight: 3, seen_at: [0.2, 0.35], stands_for: *buildings}
    world/mumbai:
      weight: 5
      seen_at: [0.3, 0.6]
      stands_for:
        building: buildings
        informal settlement: [buildings, pavement]
        impervious: [pavement, cars]
        vegetation: [trees, grass, field, chaparral]
        barren: [bare soil, sand]
        water: [water, sea]
    world/unlabelled: {dataset: rsscn7, weight: 5}
  batch_size: 6
  crop_size: 192
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
  balance: 0.55
  val_chips: 96
  augment: {brightness: 0.12, contrast: 0.1, saturation: 0.1, tint: 0.03, haze: 0.1}
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 2.0}
optimizer: {lr: 8e-4, frozen_blocks: 9, weight_decay: 0.05, schedule: linear, warmup: 0.05}
