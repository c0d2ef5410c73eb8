"""What a part changes beyond its stations: finding it, noting it, and doing it again."""
