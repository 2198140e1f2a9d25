# Moves the agmsseg:anywhere of release 0.1.0 onto the body of scattnet_v2:world. docs/agmsseg.md has the steps.
# --data is the folder that holds ucm/, gid/, dubai/, tokyo/ and world/.
format: 1
summary: "Outlines an object in colour imagery of anywhere, from clicks, scribbles or a box."
limits: >-
  Roofs that touch can come out as one object, as its training masks have them. Of new places, it was scored on
  buildings only.
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
model: agmsseg
start_from: runs/anywhere_0.1
replace_encoder: runs/world_body.pth  # the transformer alone, as the other layers are tuned to their own stem
seed: 2
data:
  folders:
    ucm: {dataset: dlrsd, weight: 50}
    gid: {dataset: gid, weight: 2}
    dubai: {dataset: dubai, weight: 3}
    tokyo: {dataset: tokyo, weight: 6, seen_at: [0.3, 0.5]}
    # What is no building is no object.
    world/christchurch: {weight: 12, stands_for: &buildings {not building: unlabelled}}
    world/barnarp: {weight: 8, seen_at: [0.16, 0.3], stands_for: *buildings}
    world/zanzibar: {weight: 9, stands_for: *buildings}
    world/nairobi: {weight: 3, stands_for: *buildings}
    world/banepa: {weight: 5, seen_at: [0.13, 0.25], stands_for: *buildings}
    world/dronedeploy: {weight: 2}
  batch_size: 5
  crop_size: 256  # each is cut down to a view
  epoch_size: 100000  # so that it is validated only at the end
  balance: 0.6
  val_chips: 10
  # No turn or zoom, whose padding would count as background.
  augment:
    {brightness: 0.25, contrast: 0.2, gamma: 0.2, saturation: 0.35, tint: 0.06, haze: 0.2, blur: 0.1, sharpen: 0.15, shadow: 0.1}
optimizer:
  algorithm: muon
  lr: 6e-4
  encoder_lr: 3e-4
  part_lr: {network.decoder: 4e-4}
  weight_decay: 0.05
  schedule: linear
  warmup: 0.02
  clip_norm: 1.0
trainer: {max_steps: 1800}
