# DINOv2-small on all places, with their labels completed by world_teacher.
extends: scattnet_v2/world_base
summary: "The accurate one, for colour imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
start_from: scattnet_v2:dlrsd_dinov2
start_classes:
  building: buildings
  road: pavement
  paved: pavement
  tree: trees
  low vegetation: grass
  bare ground: bare soil
  vehicle: cars
arguments: {detail_blocks: [3, 7]}
seed: 0
pseudo_labels: {model: runs/world_teacher, confidence: 0.5}
data:
  folders:
    tokyo: {weight: 22}
    tokyo/images: {dataset: tokyo_unlabelled, weight: 5, seen_at: [0.24, 0.55]}
    ucm: {weight: 12, edge_margin: 1}
    prepared/more_landscapes: {weight: 16}
    prepared/sydney: {weight: 3}
    prepared/naip_trees: {weight: 7}
    world/christchurch: {weight: 8}
    world/unlabelled: {dataset: rsscn7, weight: 3}
    # The teacher is least reliable on the coarsest imagery.
    gid: {weight: 1.5, pseudo_labels: false}
    world/massachusetts: {weight: 1, pseudo_labels: false}
    world/rural_asia: {weight: 2, pseudo_labels: false}
  crop_size: 224
  epoch_size: 24000
  val_chips: 170
  augment: {grey: 0.1}
optimizer:
  lr: 1.2e-3
  encoder_lr: 6e-5
  frozen_blocks: 5  # dlrsd_dinov2 has the same, so the package stores them once
  frozen_norms: 0.08
  schedule: wsd
  warmup: 0.01
compile: true
trainer: {devices: 2, max_steps: 32000}
