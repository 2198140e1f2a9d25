format: 1
summary: "Maps 17 land-cover classes at 0.3 m, writes captions, and ties their nouns to masks."
model: msrin
arguments:
  encoder: vit_small_patch14_dinov2
  decoder_widths: [48, 96]
  region_encoder: null
  region_width: 96
  caption_encoder: null
  hidden: 320
  embedding: 192
  sees_maps: true
  region_weight: 0.5
  attention_weight: 0.3
pretrained_encoder: "scattnet_v2:dlrsd_dinov2"
seed: 0
data:
  dataset: dlrsd
  captions: true
  batch_size: 4
  crop_size: 256
  epoch_size: 5000
  balance: 0.3
  # Captions name colours and count things, so crops stay nearly whole and true.
  augment: {zoom: [1.0, 1.15], brightness: 0.12, contrast: 0.12, saturation: 0.1}
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5}
optimizer: {lr: 2e-3, frozen_encoder: true, weight_decay: 0.05, schedule: linear, warmup: 0.02, clip_norm: 2.0}
minutes: 95
