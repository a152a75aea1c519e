"""Raising inotify events for what commands and other devices change behind the kernel."""
