# One recipe and one number of steps for every baseline. benchmarks/claims.py changes only the network.
format: 1
summary: "A baseline on ResNet-18, for 17 land-cover classes at 0.3 m."
model: smp
arguments: {encoder: tu-resnet18.a1_in1k}
pretrained_encoder: true
seed: 0
data:
  dataset: dlrsd
  batch_size: 8
  crop_size: 128
  epoch_size: 4000
  balance: 0.6
  augment: {rotate: 0.3, zoom: [0.7, 1.4], brightness: 0.2, contrast: 0.2, saturation: 0.2, tint: 0.05}
loss: {dice: 1.0, pixel_share: 0.25}
optimizer: {lr: 7e-4, encoder_lr: 1e-3, weight_decay: 0.05, schedule: linear, warmup: 0.03, clip_norm: 1.0}
trainer:
  max_epochs: 4  # 2,000 steps
  precision: 32-true  # on any hardware, so that runs compare
