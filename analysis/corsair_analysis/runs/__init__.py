"""From recorded runs and modulated cubes to readings."""
