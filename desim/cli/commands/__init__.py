"""One file for each subcommand of ``desim``."""
