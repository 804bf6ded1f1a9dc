"""Find each field's equation: residual rows, regression, model selection, boundary, filters."""
