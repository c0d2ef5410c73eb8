"""What a discovered twin may have wrong, and what that adds to its intervals."""
