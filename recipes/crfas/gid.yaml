format: 1
summary: "CRFAS on ResNet-18, for five land-cover classes in Gaofen-2 satellite imagery."
model: crfas
arguments:
  encoder: resnet18.a1_in1k
  decoder_widths: [24, 48, 64, 96]
  discriminator_width: 8
  crf_arguments: {appearance_weight: 8, smoothness_weight: 3, theta_alpha: 80, theta_beta: 25, iterations: 10}
  alone: 0.75
pretrained_encoder: true
seed: 0
data:
  dataset: gid
  batch_size: 12
  crop_size: 128
  epoch_size: 1200
  balance: 0.3
  augment: {rotate: 0.3, zoom: [0.8, 1.25], brightness: 0.1, contrast: 0.1, saturation: 0.1, tint: 0.02, mix: 0.3}
optimizer: {lr: 2e-3, encoder_lr: 7e-4, weight_decay: 0.05, schedule: linear, warmup: 0.03}
trainer: {max_epochs: 14, check_val_every_n_epoch: 14}
