"""The linear rows that each half step conditions on."""
