"""Meshes in, designs out."""
