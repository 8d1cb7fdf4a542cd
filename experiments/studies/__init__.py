"""One function for each study. Each takes its settings and a seed, and returns a table."""
