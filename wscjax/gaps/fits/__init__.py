"""Ways to make a flow model from data. Start at `fit`, which says what they share."""
