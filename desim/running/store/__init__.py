"""A folder of finished runs, so that a study can resume."""
