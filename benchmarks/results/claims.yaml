# `full` and `ablated` name records, here or in claims/. The papers' gains are on their own data.
format: 1
claims:
  - {part: "SCAttNet: channel attention", full: "scattnet, channel attention", ablated: "scattnet, no attention", paper: "+1.4 on SegNet"}
  - {part: "SCAttNet: spatial attention", full: "scattnet, spatial attention", ablated: "scattnet, no attention", paper: "0.0 on SegNet"}
  - {part: "SCAttNet: both", full: "scattnet, both attention", ablated: "scattnet, no attention", paper: "+1.2 and +1.1 on ResNet-50"}
  - {part: "CRFAS: the CRF, beside the adversarial loss", full: "crfas, both", ablated: "crfas, adversarial", paper: "+3.5 and +14.7 over pix2pix"}
  - {part: "CRFAS: the CRF alone", full: "crfas, CRF", ablated: "crfas, neither"}
  - {part: "CRFAS: the adversarial loss alone", full: "crfas, adversarial", ablated: "crfas, neither"}
  - {part: "AGMSSeg: AGC", full: "agmsseg, whole", ablated: "agmsseg, no AGC", score: marks_iou, paper: "+1.2 and +2.6"}
  - {part: "AGMSSeg: pretrained over random frozen features", full: "agmsseg, whole", ablated: "agmsseg, no pretrained features", score: marks_iou, paper: "not its ablation"}
  - {part: "AGMSSeg: its guidance maps, beside ours", full: "agmsseg, whole", ablated: "agmsseg, plain guidance", score: marks_iou, paper: "not its ablation"}
  - {part: "Boxes: generated masks over filled boxes", full: "short run on generated masks", ablated: "short run on filled boxes"}
  - {part: "MSRIN: the grounding's correction", full: "msrin:dlrsd", ablated: "msrin:dlrsd", score: grounded, ablated_score: uncorrected, paper: "+41.8"}
reported:
  - [SCAttNet V1, "ISPRS Vaihingen; Potsdam", "mIoU 66.96; 61.26. Mean F1 79.59; 73.19. Accuracy 83.79; 81.62"]
  - [SCAttNet V2, "ISPRS Vaihingen; Potsdam", "mIoU 70.20; 68.31. Mean F1 82.06; 78.42. Accuracy 85.47; 87.97"]
  - [CRFAS, "An E-SAR scene; whole GID scenes", "mIoU 66.12; 62.09. Accuracy 84.74; 94.14"]
  - [AGMSSeg-Net, Two private sets, "IoU 81.09; 85.87. Clicks or scribbles to 85%: 7.32; 6.57. IoU gained by its guidance 4.2; 7.2, and by pretrained features 2.4; 5.8"]
  - [Box supervision with GMMs, ISPRS Vaihingen, mIoU 76.1]
  - [MSRIN, A private set, "BLEU-4 0.587, CIDEr 5.044. Grounded 83.64, and 41.87 before the correction"]
