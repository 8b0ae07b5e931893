"""Tag loss from double tagging (Vandergoot 2014, chapter 2; Barrowman and Myers 1996)."""
