# The leaderboard's row on DINOv2-base. Its weights are too large to ship.
extends: scattnet_v2/dlrsd_dinov2
summary: "SCAttNet V2 on DINOv2-base, for 17 land-cover classes at 0.3 m."
arguments: {encoder: vit_base_patch14_dinov2, detail_blocks: [3, 7]}
pretrained_encoder: facebook/dinov2-base
minutes: 130
data:
  crop_size: [128, 128, 128, 128, 128, 128, 128, 128, 128, 192]
optimizer: {lr: 2e-3, encoder_lr: 6e-5, betas: [0.9, 0.99]}
