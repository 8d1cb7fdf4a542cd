"""Machinery that every other folder builds on."""
