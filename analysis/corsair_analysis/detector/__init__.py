"""From the frames of a run, or from a modulated cube, to readings in photo-electrons."""
