"""Learning from an extracted network as a teacher, corrected by the real runs."""
