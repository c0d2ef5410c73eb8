"""What desim writes and shows: files, reports and progress."""
