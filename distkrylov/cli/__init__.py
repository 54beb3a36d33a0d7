"""Parts of the command-line programs."""
