"""One module for each sub-command. A module here is found by its click `command`."""
