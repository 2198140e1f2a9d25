# Give --dataset polsf_fold1 to polsf_fold4. As in the paper, one scene is too little to spare a validation split.
format: 1
summary: "CRFAS on ResNet-18, for three quarters of one polarimetric SAR scene."
model: crfas
arguments:
  encoder: resnet18.a1_in1k
  decoder_widths: [24, 48, 64, 96]
  discriminator_width: 8
  alone: 0.6
pretrained_encoder: true
seed: 0
data:
  dataset: polsf_fold1
  batch_size: 8
  crop_size: 128
  epoch_size: 400
  balance: 0.5
  augment: {mix: 0.3}
optimizer: {lr: 2e-3, encoder_lr: 7e-4, weight_decay: 0.05, schedule: linear, warmup: 0.03}
trainer: {max_epochs: 4}
