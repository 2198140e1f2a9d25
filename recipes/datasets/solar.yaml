# Rooftop solar arrays, to learn from few examples. No shipped weights learned from it.
format: 2
name: solar
credit: Solar arrays outlined by the authors of tarunmangla/rooftop-solar-pv, on Google's imagery.
terms: No licence stated.
images: "{split}/{name}"
labels: "{split}/_annotations.coco"
outlines: true
resolution: 0.25  # an estimate
objects: true
classes: [background, solarpv]
splits:
  train: "valid/*"
# The test split's COCO file does not list these.
skip: ["test/5[4-8]", "test/6[4-9]", "test/7[0134]", "test/8[4-9]", "test/9?", "test/10?"]
