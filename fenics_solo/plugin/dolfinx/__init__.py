"""DOLFINx: its back end."""
