format: 1
model: agmsseg
start_from: agmsseg
minutes: 10
data: {batch_size: 4, crop_size: 192, epoch_size: 256, balance: 0.5, val_chips: 32}
optimizer: {algorithm: muon, lr: 5e-4, weight_decay: 0.02, schedule: linear, warmup: 0.05, clip_norm: 1.0}
