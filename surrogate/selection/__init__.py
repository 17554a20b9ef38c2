"""The search for a model: candidates, their scores, and the choice among them."""
