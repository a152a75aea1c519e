"""The one facade for all front ends: open files, spools and the commit loop."""
