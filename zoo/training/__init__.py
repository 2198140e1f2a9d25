"""From a recipe, through Lightning, to a run folder."""
