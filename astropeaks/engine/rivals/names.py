"""The rivals, by the numbers that the compiled loops give them."""

RIVALS = ("", "hit", "trail", "halo", "spike", "galaxy", "blend")
NONE, HIT, TRAIL, HALO, SPIKE, GALAXY, BLEND = range(len(RIVALS))
