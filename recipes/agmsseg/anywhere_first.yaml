# The first stage of agmsseg:anywhere, as run in release 0.1.0: agmsseg:mixed, moved onto the body of scattnet_v2:world,
# with close-ups and boxes. --data is the folder that holds ucm/, gid/, dubai/ and world/.
format: 1
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
model: agmsseg
start_from: agmsseg:mixed
replace_encoder: scattnet_v2:world
arguments: {detail_blocks: [3, 7], max_zoom: 3, takes_boxes: true, corrections: 3}
seed: 0
minutes: 80
data:
  folders:
    ucm: {dataset: dlrsd, weight: 47}
    gid: {dataset: gid, weight: 3}
    dubai: {dataset: dubai, weight: 5}
    # What is no building is no object.
    world/christchurch: {weight: 14, stands_for: &buildings {not building: unlabelled}}
    world/barnarp: {weight: 8, seen_at: [0.16, 0.3], stands_for: *buildings}
    world/zanzibar: {weight: 9, stands_for: *buildings}
    world/nairobi: {weight: 3, stands_for: *buildings}
    world/banepa: {weight: 5, seen_at: [0.13, 0.25], stands_for: *buildings}
    world/mumbai: {weight: 3}
    world/dronedeploy: {weight: 3}
  batch_size: 5
  crop_size: 224  # each is cut down to a view of 160²
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
  balance: 0.6
  val_chips: 40
  # No turn or zoom, whose padding would count as background.
  augment:
    {brightness: 0.25, contrast: 0.2, gamma: 0.2, saturation: 0.35, tint: 0.06, haze: 0.2, blur: 0.1, sharpen: 0.15, shadow: 0.1}
optimizer: {algorithm: muon, lr: 2e-3, weight_decay: 0.05, schedule: linear, warmup: 0.01, clip_norm: 1.0}
trainer: {devices: 1}
