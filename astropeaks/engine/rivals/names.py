"""The rivals, by the numbers that the engine's peaks give them."""

RIVALS = ("", "hit", "trail", "halo", "spike", "galaxy", "blend", "structure")
NONE, HIT, TRAIL, HALO, SPIKE, GALAXY, BLEND, STRUCTURE = range(len(RIVALS))
