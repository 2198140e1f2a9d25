# The short run before scattnet_v2:world: it completes the labels of all datasets, and world starts from it.
extends: scattnet_v2/world_base
start_from: scattnet_v2:dlrsd_dinov2
start_classes:
  building: buildings
  road: pavement
  paved: pavement
  tree: trees
  low vegetation: grass
  bare ground: bare soil
  vehicle: cars
seed: 0
# DLRSD's model outlines the cars of tokyo and paris, and the water of scenes that are named for it.
pseudo_labels:
  model: scattnet_v2:dlrsd_dinov2
  confidence: 0.6
  stands_for:
    airplane: unlabelled
    bare soil: &dry [not vehicle, not water]
    buildings: *dry
    cars: vehicle
    chaparral: *dry
    court: not vehicle
    dock: *dry
    field: not vehicle
    grass: not vehicle
    mobile home: unlabelled
    pavement: not vehicle
    sand: *dry
    sea: not vehicle
    ship: vehicle
    tanks: unlabelled
    trees: *dry
    water: not vehicle
  stands_for_in:
    "*/Beach_*": &wet {sea: water, water: water}
    "*/Lake_*": *wet
    "*/Port_*": *wet
    "*/River_*": *wet
data:
  folders:
    ucm: &own_labels {pseudo_labels: false}
    gid: *own_labels
    prepared/sydney: *own_labels
    prepared/naip_trees: *own_labels
    world/christchurch: *own_labels
    world/zanzibar: *own_labels
    world/nairobi: *own_labels
    world/banepa: *own_labels
    world/us_cities: *own_labels
    world/massachusetts: *own_labels
    world/mumbai: *own_labels
    world/rural_asia: *own_labels
    # Three whole places only validate.
    world/barnarp: {held_out: true}
    world/japan: {held_out: true}
    world/dronedeploy: {held_out: true}
  epoch_size: 100000  # so that it is validated only at the end
  val_chips: 136
optimizer: {lr: 2e-3, encoder_lr: 7e-5, frozen_norms: 0.15, schedule: linear, warmup: 0.03}
trainer: {max_steps: 1300}
