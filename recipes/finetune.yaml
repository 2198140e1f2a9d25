format: 1
start_from: world
arguments: {pixel_width: 16}
retain: {teacher: 2.0, lr_factor: 0.1}
minutes: 10
data:
  batch_size: 6
  crop_size: 128
  epoch_size: 240
  balance: 0.5
  val_chips: 96
  augment: {brightness: 0.05}  # in a few minutes, more only slows the fit
loss: {dice: 1.0, rare_weight: 0.2, pixel_share: 0.25}
optimizer:
  lr: 8e-3
  encoder_lr: 1.5e-3
  transformer_lr: 3e-5
  frozen_blocks: 3
  weight_decay: 0.03
  schedule: linear
  warmup: 0.05
