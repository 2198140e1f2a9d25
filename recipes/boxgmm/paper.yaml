# The first of the paper's two schedules. Give your own boxes, or ISPRS masks with --data.outside set to a class.
# Tested for a few steps from random weights, and never run to its end.
format: 1
summary: "ResNet-101 with RefineNet, trained from boxes as in the paper."
model: boxgmm
pretrained_encoder: true
data: {as_boxes: true, batch_size: 2, crop_size: 256}
boxes:
  first_stage: 0.3333
  unsure: 0
  tightness: 0
  generator:
    components: [3, 5, 10, 15, 20]
    context: null
    dimensions: null
    memory: 0
    blur: 0
    shape: 0
    prediction: 0
    tight: false
optimizer: {algorithm: sgd, lr: 5e-4, weight_decay: 1e-4, schedule: step}
trainer: {max_epochs: 120}
