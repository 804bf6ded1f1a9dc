"""Legacy FEniCS: its back end, UFL constraints, moving and periodic meshes, and mesh files."""
