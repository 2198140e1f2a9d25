# The long run: on all places, with their labels completed by world_teacher.
extends: scattnet_v2/world_base
summary: "The accurate one, for colour or grey imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
limits: >-
  Buildings that touch come out as one. Driveways and pavements are often taken for road. A muddy river
  can be taken for a road, and hazy ground for water. Vehicles need pixels of 0.3 m or finer. It has no class for snow
  or clouds.
start_from: runs/world_teacher
seed: 1
pseudo_labels:
  model: runs/world_teacher
  confidence: 0.6
  # The teacher calls lanes paved. Only real labels may say that sealed ground is no road.
  stands_for: {paved: [paved, road]}
data:
  folders:
    tokyo: {weight: 33}
    ucm: {weight: 11, edge_margin: 1}
    prepared/paris: {weight: 4}
    prepared/naip_trees: {weight: 6}
    world/christchurch: {weight: 11}
    world/barnarp: {weight: 5}
    world/japan: {weight: 4}
    world/mumbai: {weight: 3}
    world/us_cities: {weight: 19, edge_margin: 0}  # a margin leaves little of its narrow roads
    # The teacher is least reliable on the coarsest imagery.
    gid: {weight: 1, pseudo_labels: false}
    world/massachusetts: {weight: 1, pseudo_labels: false}
    world/rural_asia: {weight: 1.5, pseudo_labels: false}
  epoch_size: 12900
  val_chips: 102
optimizer: {lr: 1.4e-3, encoder_lr: 7e-5, frozen_norms: 0.15, schedule: linear, warmup: 0.02}
# Only the last weights are validated, as six chips of each place are too few to choose by.
trainer: {max_steps: 4300, check_val_every_n_epoch: 4}
