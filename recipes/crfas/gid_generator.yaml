# The first stage of crfas:gid. Give its run to crfas/gid, with --from.
format: 1
summary: "CRFAS's encoder-decoder alone, for five land-cover classes in Gaofen-2 satellite imagery."
model: crfas
arguments:
  encoder: resnet18.a1_in1k
  decoder_widths: [24, 48, 64, 96]
  crf: false
  adversarial: false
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
trainer: {max_epochs: 17, check_val_every_n_epoch: 17}
