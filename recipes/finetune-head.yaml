# As finetune, with the encoder frozen: more steps a minute, and less to overfit.
format: 1
start_from: scattnet_v2
arguments: {pixel_width: 16}
retain: {teacher: 2.0, lr_factor: 0.1}
minutes: 5
data:
  batch_size: 8
  crop_size: 128
  epoch_size: 256
  balance: 0.5
  val_chips: 96
  augment: {zoom: [0.8, 1.25], brightness: 0.1, contrast: 0.1, tint: 0.02}
loss: {dice: 1.0, rare_weight: 0.2, pixel_share: 0.25}
optimizer: {lr: 3e-3, frozen_encoder: true, weight_decay: 0.03, schedule: linear, warmup: 0.05}
