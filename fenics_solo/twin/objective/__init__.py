"""The objective and the constraints as functions of the fields: given, or else inferred."""
