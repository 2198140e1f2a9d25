# The second teacher of dlrsd_world. The first fills in what the labels leave open.
extends: scattnet_v2/world_first
start_from: runs/world_first
start_classes: null
seed: 1
minutes: 72
pseudo_labels: {model: runs/world_first, confidence: 0.6}
data:
  resolution: [0.3, 0.4]
  folders:
    ucm: {weight: 22, pseudo_labels: false}
    gid: {pseudo_labels: false}
    world/zanzibar: &dry
      stands_for: {not building: [not building, not water]}  # no image of these three places shows any
    world/nairobi: *dry
    world/banepa: *dry
    world/christchurch: {weight: 12}
    world/us_cities: {weight: 18}
    world/massachusetts: {pseudo_labels: false}
    world/rural_asia: {weight: 3, pseudo_labels: false}
    world/california: {weight: 4, pseudo_labels: false}  # its only sure plants are trees, which biases the teacher
    world/unlabelled: {dataset: rsscn7, weight: 5}
  crop_size: [160, 224]  # the larger crops fit the attention's pools to whole tiles
  epoch_size: 12600
  val_chips: 168
optimizer: {lr: 1.2e-3, encoder_lr: 5e-5}
