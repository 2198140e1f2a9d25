# A point on every tree. A city's tile number is the same ground in every year, so it has one split.
format: 2
name: naip_trees
credit: Ventura et al. 2024, on USDA NAIP imagery.
terms: CC BY 4.0.
images: "images/{name}"
boxes: "csv/{name}"
outlines: true
bands: [red, green, blue]
band_numbers: [1, 2, 3]
resolution: 0.6
objects: true
classes: [background, tree]
line_width: 6  # a crown's usual width, and the distance within which a tree counts as found
splits:
  val: ["chico_*_16", "chico_*_43", "chico_*_48", "chico_*_71", "chico_*_73", "chico_*_93", "claremont_*_1",
    "claremont_*_8", "claremont_*_27", "claremont_*_35", "claremont_*_39", "claremont_*_41", "claremont_*_43",
    "claremont_*_54", "claremont_*_65", "claremont_*_85", "palm_springs_*_8", "palm_springs_*_11",
    "palm_springs_*_12", "palm_springs_*_17", "palm_springs_*_29", "palm_springs_*_30", "palm_springs_*_40",
    "palm_springs_*_52", "palm_springs_*_98"]
  test: [bishop_2020_0, bishop_2020_5, bishop_2020_7, bishop_2020_8, bishop_2020_9, chico_2020_0, chico_2020_3,
    chico_2020_6, chico_2020_8, chico_2020_10, chico_2020_12, chico_2020_15, chico_2020_18, chico_2020_22,
    chico_2020_23, chico_2020_28, chico_2020_29, chico_2020_32, chico_2020_34, chico_2020_35, chico_2020_37,
    chico_2020_39, chico_2020_41, chico_2020_44, chico_2020_55, chico_2020_66, chico_2020_69, chico_2020_74,
    chico_2020_77, chico_2020_81, chico_2020_84, chico_2020_89, chico_2020_95, chico_2020_96, claremont_2020_5,
    claremont_2020_9, claremont_2020_14, claremont_2020_16, claremont_2020_18, claremont_2020_19, claremont_2020_21,
    claremont_2020_23, claremont_2020_28, claremont_2020_31, claremont_2020_37, claremont_2020_44, claremont_2020_49,
    claremont_2020_50, claremont_2020_51, claremont_2020_53, claremont_2020_56, claremont_2020_59, claremont_2020_60,
    claremont_2020_63, claremont_2020_64, claremont_2020_66, claremont_2020_71, claremont_2020_72, claremont_2020_76,
    claremont_2020_79, claremont_2020_82, claremont_2020_87, claremont_2020_88, claremont_2020_90, claremont_2020_91,
    palm_springs_2020_2, palm_springs_2020_3, palm_springs_2020_4, palm_springs_2020_5, palm_springs_2020_6,
    palm_springs_2020_14, palm_springs_2020_15, palm_springs_2020_19, palm_springs_2020_24, palm_springs_2020_25,
    palm_springs_2020_27, palm_springs_2020_32, palm_springs_2020_34, palm_springs_2020_36, palm_springs_2020_43,
    palm_springs_2020_45, palm_springs_2020_47, palm_springs_2020_55, palm_springs_2020_57, palm_springs_2020_60,
    palm_springs_2020_61, palm_springs_2020_63, palm_springs_2020_64, palm_springs_2020_66, palm_springs_2020_67,
    palm_springs_2020_68, palm_springs_2020_71, palm_springs_2020_72, palm_springs_2020_75, palm_springs_2020_77,
    palm_springs_2020_82, palm_springs_2020_83, palm_springs_2020_89, palm_springs_2020_92, palm_springs_2020_93,
    palm_springs_2020_96, palm_springs_2020_97]
# The earlier years of the test tiles
skip: ["bishop_201?_0", "bishop_201?_5", "bishop_201?_7", "bishop_201?_8", "bishop_201?_9", "chico_201?_0",
  "chico_201?_3", "chico_201?_6", "chico_201?_8", "chico_201?_10", "chico_201?_12", "chico_201?_15", "chico_201?_18",
  "chico_201?_22", "chico_201?_23", "chico_201?_28", "chico_201?_29", "chico_201?_32", "chico_201?_34",
  "chico_201?_35", "chico_201?_37", "chico_201?_39", "chico_201?_41", "chico_201?_44", "chico_201?_55",
  "chico_201?_66", "chico_201?_69", "chico_201?_74", "chico_201?_77", "chico_201?_81", "chico_201?_84",
  "chico_201?_89", "chico_201?_95", "chico_201?_96", "claremont_201?_5", "claremont_201?_9", "claremont_201?_14",
  "claremont_201?_16", "claremont_201?_18", "claremont_201?_19", "claremont_201?_21", "claremont_201?_23",
  "claremont_201?_28", "claremont_201?_31", "claremont_201?_37", "claremont_201?_44", "claremont_201?_49",
  "claremont_201?_50", "claremont_201?_51", "claremont_201?_53", "claremont_201?_56", "claremont_201?_59",
  "claremont_201?_60", "claremont_201?_63", "claremont_201?_64", "claremont_201?_66", "claremont_201?_71",
  "claremont_201?_72", "claremont_201?_76", "claremont_201?_79", "claremont_201?_82", "claremont_201?_87",
  "claremont_201?_88", "claremont_201?_90", "claremont_201?_91", "palm_springs_201?_2", "palm_springs_201?_3",
  "palm_springs_201?_4", "palm_springs_201?_5", "palm_springs_201?_6", "palm_springs_201?_14", "palm_springs_201?_15",
  "palm_springs_201?_19", "palm_springs_201?_24", "palm_springs_201?_25", "palm_springs_201?_27",
  "palm_springs_201?_32", "palm_springs_201?_34", "palm_springs_201?_36", "palm_springs_201?_43",
  "palm_springs_201?_45", "palm_springs_201?_47", "palm_springs_201?_55", "palm_springs_201?_57",
  "palm_springs_201?_60", "palm_springs_201?_61", "palm_springs_201?_63", "palm_springs_201?_64",
  "palm_springs_201?_66", "palm_springs_201?_67", "palm_springs_201?_68", "palm_springs_201?_71",
  "palm_springs_201?_72", "palm_springs_201?_75", "palm_springs_201?_77", "palm_springs_201?_82",
  "palm_springs_201?_83", "palm_springs_201?_89", "palm_springs_201?_92", "palm_springs_201?_93",
  "palm_springs_201?_96", "palm_springs_201?_97"]
