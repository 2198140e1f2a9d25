# Learns from the labels, and from world's map, objects and features in every crop.
extends: scattnet_v2/world_base
summary: "The quick one, for colour or grey imagery of anywhere: SCAttNet V2 on MobileNetV4, with 8 classes."
limits: >-
  It makes the mistakes of world more often: close houses merge, road and paved ground are confused, and it is less sure
  in imagery coarser than 0.6 m. Vehicles need pixels of 0.3 m or finer. It has no class for snow or clouds.
arguments: {encoder: mobilenetv4_conv_small.e2400_r224_in1k, output_stride: 16, decoder_widths: [64, 96, 128, 192]}
pretrained_encoder: true
seed: 2
teacher: {model: runs/world, relations: 0.5}
data:
  folders:
    landscapes: {dataset: landscapes, weight: 25}
    world/unlabelled: {weight: 2}
  batch_size: 128
optimizer: {algorithm: muon, lr: 3e-3, encoder_lr: 2e-3, weight_decay: 0.05}
trainer: {max_steps: 1100}
