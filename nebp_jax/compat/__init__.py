"""Migrates the files that earlier releases saved, as they are read."""
