# A teacher on DINOv2-base, which completes the partial labels of all datasets. It is too large to ship.
extends: scattnet_v2/world_base
arguments: {encoder: vit_base_patch14_dinov2, output_stride: null, decoder_widths: [64, 96, 192], detail_blocks: [3, 7]}
pretrained_encoder: facebook/dinov2-base
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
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
    prepared/landscapes: {weight: 8}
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
  crop_size: 192
  epoch_size: 7500
  val_chips: 136
optimizer: {lr: 2e-3, encoder_lr: 5e-5, frozen_blocks: 7, frozen_norms: 0.15, schedule: linear, warmup: 0.03}
trainer: {max_steps: 2500}
