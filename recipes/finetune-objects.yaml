# Counting your own objects, from polygons, boxes or points. The encoder stays as it is.
format: 1
start_from: world
start_classes: {}
minutes: 5
data:
  objects: true
  batch_size: 4
  crop_size: 160
  epoch_size: 320
  balance: 0.8
  val_chips: 48
  augment: {zoom: [0.75, 1.3], brightness: 0.15, contrast: 0.15, saturation: 0.15, tint: 0.03}
loss: {dice: 1.0, pixel_share: 0.125}
optimizer: {lr: 5e-3, part_lr: {network: 1.5e-3}, frozen_encoder: true, weight_decay: 0.03, schedule: linear, warmup: 0.05}
