# The second stage of crfas:gid. To repeat it, give a run of crfas/gid_generator with --from.
format: 1
summary: "CRFAS on ResNet-18, for five land-cover classes in Gaofen-2 satellite imagery."
model: crfas
start_from: crfas:gid
arguments:
  crf: true
  crf_arguments: {appearance_weight: 3, smoothness_weight: 1, theta_alpha: 80, theta_beta: 25, iterations: 5}
  adversarial: true
  discriminator_width: 8
  alone: 0
seed: 1
data:
  dataset: gid
  batch_size: 12
  crop_size: 128
  epoch_size: 2400
  balance: 0.3
  augment: {brightness: 0.1, contrast: 0.1, saturation: 0.1, tint: 0.02, mix: 0.3}
optimizer: {lr: 2e-4, encoder_lr: 5e-5, weight_decay: 0.05, schedule: linear, warmup: 0.1, clip_norm: 1.0}
trainer: {max_epochs: 1}
