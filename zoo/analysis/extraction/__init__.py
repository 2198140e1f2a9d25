"""One feature for each thing of a class: footprints, vehicles, patches and centre lines."""
