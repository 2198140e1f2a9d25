"""The LightningModules: `ZooModel`, and a subclass for each of semantic, interactive and captioning segmentation."""
