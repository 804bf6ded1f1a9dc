"""Progress, plots and export."""
