# The peer of finetune_accuracy.py.
format: 1
model: smp
arguments: {architecture: unet, encoder: tu-resnet18.a1_in1k}
pretrained_encoder: true
data: {batch_size: 6, crop_size: 128, epoch_size: 240, val_chips: 96}
optimizer: {lr: 1e-3}
trainer: {precision: 32-true}
