"""Following entities through a part while its real code runs."""
