"""Reading and rewriting a script's syntax tree."""
