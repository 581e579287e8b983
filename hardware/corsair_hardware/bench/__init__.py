"""The devices of a bench working together: coordinated moves, exposures, retries and the rotating waveplate."""
