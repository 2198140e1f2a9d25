# dlrsd's seven classes of objects. All its others are background.
format: 2
name: dlrsd_objects
credit: >-
  Images: UC Merced Land Use (Yang and Newsam 2010), from USGS imagery. Masks: DLRSD (Shao et al. 2018).
  Split: UCM-Captions (Qu et al. 2016).
terms: >-
  The images are in the public domain, and offered for research. The masks state no licence.
  Ask the makers of DLRSD before commercial use.
images: "**/UCMerced_LandUse/Images/*/{name}"
masks: "**/DLRSD/Images/*/{name}"
resolution: 0.3
resize_images: true # 44 of the publisher's images are a few pixels off their masks' size
stray: outside
classes:
  - {name: background, value: 0}
  - {name: airplane, value: 1, color: "#A6CAF0", display: "#00E5FF"}
  - {name: buildings, value: 3, color: "#000080", display: "#D7301F"}
  - {name: cars, value: 4, color: "#FF0000", display: "#FFE100"}
  - {name: court, value: 6, color: "#800000", display: "#F781BF"}
  - {name: mobile home, value: 10, color: "#5A57FF", display: "#FF8C1A"}
  - {name: ship, value: 14, color: "#FF00C0", display: "#3C8DDB"}
  - {name: tanks, value: 15, color: "#800080", display: "#8E44AD"}
# The UCM-Captions split: of each scene's tiles, the 80s are val and the 90s test, with these exceptions.
# A tile that matches both lists is test.
splits:
  test: ["agricultural8[1-9]", agricultural90, "[b-z]*9?", "airplane9?"]
  val:
    - agricultural00
    - "agricultural9[1-9]"
    - "airplane8[0-79]"
    - "denseresidential1[3-5]"
    - "harbor8[0-35-9]"
    - "intersection8[0-8]"
    - "[b-gj-z]*8?"
