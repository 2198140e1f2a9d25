# One of four upright strips is held out. In quadrants, two classes would each lie in one block alone.
format: 2
name: polsf_fold4
credit: San Francisco by AIRSAR (NASA JPL), labelled by the IPIU team (PolSF).
terms: The data states no licence. Ask the makers of PolSF before commercial use.
images: "**/SF-{sensor}-Pauli"
masks: "**/SF-{sensor}-label2d"
bands: [double_bounce, volume, surface]
band_numbers: [1, 2, 3]
classes:
  - {name: bare soil, value: 1, display: "#C9A66B"}
  - {name: mountain, value: 2, display: "#7A5C3E"}
  - {name: water, value: 3, display: "#3C8DDB"}
  - {name: urban, value: 4, display: "#D7301F"}
  - {name: vegetation, value: 5, display: "#3E9B4F"}
ignore: 0
splits: {train: AIRSAR}
regions:
  test: {AIRSAR: [768, 0, 1024, 900]}
