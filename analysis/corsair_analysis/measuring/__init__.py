"""From a lab's readings to the Stokes vector of a light, or the Mueller matrix of a sample, with their errors."""
