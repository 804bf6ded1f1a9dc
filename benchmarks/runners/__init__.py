"""What runs the problems, keeps the runs, and turns those into tables."""
