"""Speed and full-size accuracy, against papers and peers. Run ``make bench``."""
