"""What the formulas of a problem hold that samples could miss: narrow peaks, fronts, jumps, and far features."""
