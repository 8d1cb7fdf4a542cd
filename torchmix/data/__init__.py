"""Profiles, file readers, and the blocks in which models see data."""
