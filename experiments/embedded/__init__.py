"""The making of the records that come with jebm."""
