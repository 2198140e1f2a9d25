# Learns from the labels, and from world_teacher's map and objects in every crop.
extends: scattnet_v2/world_base
summary: "The accurate one, for colour or grey imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
limits: >-
  Houses that share a long wall can come out as one. A muddy river can be taken for a road, and railways fall into
  several classes. Vehicles need pixels of 0.3 m or finer. It has no class for snow or clouds.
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
seed: 1
teacher: {model: runs/world_teacher}
data:
  folders:
    landscapes: {dataset: landscapes, weight: 20}
    world/unlabelled: {weight: 2}
optimizer:
  lr: 3e-3
  encoder_lr: 2.5e-4
  layer_decay: 0.9
  frozen_blocks: 5  # dlrsd_dinov2 has the same, so the package stores them once
trainer: {max_steps: 1700}
