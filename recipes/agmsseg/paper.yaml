# The paper's data is private, so give your own. It states no batch size.
# Tested for a few steps from random weights, and never run to its end.
format: 1
summary: "AGMSSeg-Net, as in the paper."
model: agmsseg
pretrained_encoder: true
data: {batch_size: 1, crop_size: 512}
optimizer: {lr: 1e-3, weight_decay: 1e-4}
trainer: {max_epochs: 100}
