format: 1
start_from: boxgmm
minutes: 10
data:
  as_boxes: true
  batch_size: 6
  crop_size: 128
  epoch_size: 240
  balance: 0.5
  val_chips: 96
  augment: {brightness: 0.05}
loss: {dice: 1.0, rare_weight: 0.2, pixel_share: 0.25}
optimizer:
  lr: 3e-3
  encoder_lr: 1e-3
  transformer_lr: 3e-5
  frozen_blocks: 3
  weight_decay: 0.03
  schedule: linear
  warmup: 0.05
