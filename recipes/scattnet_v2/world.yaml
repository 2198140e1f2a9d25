# The long run: on all places, with their labels completed by world_teacher.
extends: scattnet_v2/world_base
summary: "The accurate one, for colour or grey imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
start_from: runs/world_teacher
seed: 1
pseudo_labels: {model: runs/world_teacher, confidence: 0.6}
data:
  folders:
    tokyo: {weight: 26}
    tokyo/images: {dataset: tokyo_unlabelled, weight: 3, seen_at: [0.24, 0.55]}
    ucm: {weight: 12, edge_margin: 1}
    prepared/landscapes: {weight: 11}
    prepared/sydney: {weight: 3}
    prepared/naip_trees: {weight: 7}
    world/christchurch: {weight: 8}
    # The teacher is least reliable on the coarsest imagery.
    gid: {weight: 1.5, pseudo_labels: false}
    world/massachusetts: {weight: 1, pseudo_labels: false}
    world/rural_asia: {weight: 2, pseudo_labels: false}
  epoch_size: 18000
  val_chips: 170
optimizer: {lr: 1.2e-3, encoder_lr: 7e-5, frozen_norms: 0.1, schedule: linear, warmup: 0.02}
trainer: {max_steps: 4500}
