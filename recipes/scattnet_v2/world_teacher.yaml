# The teacher of scattnet_v2:world, on DINOv2-large. It is not shipped.
extends: scattnet_v2/world_base
arguments: {encoder: vit_large_patch14_dinov2, output_stride: null, decoder_widths: [96, 128, 256], detail_blocks: [6, 14]}
pretrained_encoder: true
seed: 0
# DLRSD's model marks the cars on the roads of tokyo and us_cities, and the water of scenes that are named for it.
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
    paris: *own_labels
    naip_trees: *own_labels
    prepared/paris: *own_labels
    prepared/sydney: *own_labels
    prepared/naip_trees: *own_labels
    world/christchurch: *own_labels
    world/zanzibar: *own_labels
    world/nairobi: *own_labels
    world/banepa: *own_labels
    world/massachusetts: *own_labels
    world/mumbai: *own_labels
    world/rural_asia: *own_labels
    world/barnarp: *own_labels
    world/japan: *own_labels
    world/dronedeploy: *own_labels
  batch_size: 40
optimizer: {lr: 2e-3, encoder_lr: 8e-5, layer_decay: 0.9, frozen_blocks: 4}
trainer: {max_steps: 800}
