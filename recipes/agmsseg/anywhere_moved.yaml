# Moves the agmsseg:anywhere of release 0.1.0 onto the network of scattnet_v2:world. docs/agmsseg.md has the steps.
# --data is the folder that holds ucm/, gid/, tokyo/ and world/.
format: 1
terms: "For research only: its transformer is that of scattnet_v2:world, whose card credits further datasets. Several state no licence, and some are Google's imagery."
model: agmsseg
start_from: runs/anywhere_0.1
replace_encoder: runs/world
arguments: {wide_views: 0.4, trains_decoder: false}
seed: 2
data:
  folders:
    ucm: {dataset: dlrsd, weight: 50}
    gid: {dataset: gid, weight: 2}
    tokyo: {dataset: tokyo, weight: 5, seen_at: [0.3, 0.5]}
    # What is no building is no object.
    world/christchurch: {weight: 14, stands_for: &buildings {not building: unlabelled}}
    world/barnarp: {weight: 8, seen_at: [0.16, 0.3], stands_for: *buildings}
    world/zanzibar: {weight: 9, stands_for: *buildings}
    world/nairobi: {weight: 3, stands_for: *buildings}
    world/banepa: {weight: 5, seen_at: [0.13, 0.25], stands_for: *buildings}
    world/mumbai: {weight: 2}
    world/dronedeploy: {weight: 3}
  batch_size: 8
  crop_size: 256  # most are cut down to a view of 160²
  epoch_size: 1000000  # so that only the last weights are validated
  balance: 0.6
  val_chips: 10
  workers: 1
  # No turn or zoom, whose padding would count as background.
  augment:
    {brightness: 0.25, contrast: 0.2, gamma: 0.2, saturation: 0.35, tint: 0.06, haze: 0.2, blur: 0.1, sharpen: 0.15, shadow: 0.1}
optimizer: {lr: 7e-4, betas: [0.9, 0.99], weight_decay: 0.02, schedule: linear, warmup: 0.03, clip_norm: 1.0}
trainer: {max_steps: 800}
