"""The only code that imports DOLFIN or pyadjoint."""
