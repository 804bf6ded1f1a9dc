"""Input decks of CalculiX and Abaqus: reading one, writing a design into it, and running it."""
