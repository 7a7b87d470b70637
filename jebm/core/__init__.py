"""What all of jebm rests on: checked numbers, dotted paths, arrays of either kind, and messages."""
