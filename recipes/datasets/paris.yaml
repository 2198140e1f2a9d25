# Upright boxes. Every vehicle has one. Many buildings have none, so they and the rarer classes count as background.
format: 2
name: paris
credit: The CADOT challenge (ICIP 2025).
terms: No licence stated.
images: "data/valid/{name}"
boxes: "data/valid/{name}"
resolution: 0.2
objects: true
classes: [background, small vehicle, medium vehicle, large vehicle]
stands_for: {small vehicle: vehicle, medium vehicle: vehicle, large vehicle: vehicle}
stray: outside
splits:  # by the map sheet in the name
  val: "*-0645-6870-*"
  test: ["*-0650-6865-*", "*-0660-6860-*"]
