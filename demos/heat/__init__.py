"""The parts of the heat storage demo."""
