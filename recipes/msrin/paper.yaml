# The paper's data is private, so give your own. It trains each branch by itself, and the FCN in batches of 1.
# Tested for a few steps from random weights, and never run to its end.
format: 1
summary: "MSRIN, as in the paper."
model: msrin
pretrained_encoder: true
data: {captions: true, batch_size: 20, crop_size: 224}
optimizer: {lr: 1e-4, part_lr: {region_encoder: 1e-5, regions: 1e-5, captioner: 1e-3}}
trainer: {max_epochs: 120}
