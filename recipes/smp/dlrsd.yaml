format: 1
summary: "A baseline: a U-Net on ResNet-18, with cross-entropy, for 17 land-cover classes at 0.3 m."
model: smp
arguments: {architecture: unet, encoder: tu-resnet18.a1_in1k}
pretrained_encoder: true
data:
  dataset: dlrsd
  batch_size: 12
  crop_size: 192
optimizer: {lr: 1e-3, schedule: cosine, warmup: 0.03}
trainer: {max_epochs: 10}
