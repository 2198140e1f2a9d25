# Houses alone. Larger buildings have no outline and count as `other`, so this is no dataset of buildings.
format: 2
name: sydney
credit: Houses outlined by the authors of francesco481/Solaris, on Google's imagery.
terms: CC BY 4.0 is stated for the labels.
images: "dataset/{split}/**/{name}"
boxes: "dataset/{split}/{name}"
outlines: true
resolution: 0.25  # an estimate
objects: true
classes: [other, house]
outside: other
