# The second stage of dlrsd_world, with world_first as its teacher.
extends: scattnet_v2/fast_first
start_from: runs/fast_first
start_classes: null
seed: 1
minutes: 61
pseudo_labels:
  model: runs/world_first
  confidence: 0.6
  stands_for:
    building: buildings
    paved: pavement
    tree: trees
    low vegetation: [grass, field, chaparral]
    bare ground: [bare soil, sand, field]
    water: [water, sea]
    vehicle: cars
data:
  folders:
    ucm: {weight: 58, pseudo_labels: false}
    gid: {pseudo_labels: false}
    world/zanzibar: &dry
      stands_for:
        not building: [not buildings, not mobile home, not tanks, not water, not sea]
    world/nairobi: *dry
    world/banepa: *dry
    world/massachusetts: {weight: 2, pseudo_labels: false}
    world/rural_asia: {weight: 2, pseudo_labels: false}
    world/california: {weight: 4}
    world/unlabelled: {dataset: rsscn7, weight: 6}
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
  augment: {rotate: 0.25, brightness: 0.25, contrast: 0.2, haze: 0.3, blur: 0.1}
optimizer: {lr: 1.2e-3, encoder_lr: 6e-4, frozen_blocks: 3}  # freezing the first stage buys more steps
