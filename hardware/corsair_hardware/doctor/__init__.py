"""The checks behind `corsair doctor`: what is plugged in, and whether each device behaves as the bench file says."""
