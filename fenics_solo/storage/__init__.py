"""Run directories: the journal, and what makes two problems the same."""
