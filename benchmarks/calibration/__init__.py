"""How well ``mlse calibrate`` finds simulated machines, and how it fits real ones."""
