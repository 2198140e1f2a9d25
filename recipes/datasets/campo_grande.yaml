# A box around each tree's crown. The splits are the publisher's fold 0.
format: 2
name: campo_grande
credit: The authors of pedrozamboni/individual_urban_tree_crown_detection, on imagery of the city of Campo Grande.
terms: No licence stated.
images: "rgb/{name}"
boxes: "bbox_txt/{name}"
resolution: 0.1
objects: true
classes: [background, tree]
splits:
  val: ["132", "133", "134", "135", "136", "137", "138", "139", "140", "141", "142", "143", "144", "145", "146",
    "147", "148", "149", "150", "151", "152", "153", "154", "155", "156", "157", "158", "159", "160", "161", "162",
    "163", "164", "165", "166", "167", "168", "169", "170", "171", "172", "173", "174", "175"]
  test: ["176", "177", "178", "179", "180", "181", "182", "183", "184", "185", "186", "187", "188", "189", "190",
    "191", "192", "193", "194", "195", "196", "197", "198", "199", "200", "201", "202", "203", "204", "205", "206",
    "207", "208", "209", "210", "211", "212", "213", "214", "215", "216", "217", "218", "219"]
