"""Each file draws one kind of figure, or a part that several share."""
