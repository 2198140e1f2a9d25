# The second stage of scattnet_v2:world. The first stage's model fills in what the labels leave open.
extends: scattnet_v2/world_first
summary: "The accurate one, for colour imagery of anywhere: SCAttNet V2 on DINOv2-small, with 8 classes."
limits: >-
  Buildings that touch come out as one, and so do many close houses. Road and paved ground are often confused. Smooth
  dark fields and thick haze can be taken for water, leafless forest for bare ground, and scrub for trees. Vehicles need
  pixels of 0.3 m or finer. It has no class for snow or clouds.
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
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
