"""Input decks of CalculiX and Abaqus: reading one, writing a design into it, and running it."""

GOALS = "compliance, displacement:NSET[:x|y|z], stress[:ELSET], frequency, temperature or mass"
