format: 1
model: msrin
start_from: msrin
minutes: 20
data: {captions: true, batch_size: 4, crop_size: 256, epoch_size: 240, balance: 0.3, val_chips: 48}
loss: {dice: 1.0, rare_weight: 0.2, pixel_share: 0.125}
optimizer: {lr: 3e-3, frozen_encoder: true, weight_decay: 0.05, schedule: linear, warmup: 0.05, clip_norm: 2.0}
