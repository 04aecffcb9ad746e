"""Draws scenes and plots. Matplotlib is slow to import, so only the functions that draw do so."""
