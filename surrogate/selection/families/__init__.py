"""The kinds of model. Each proposes and fits its own candidates."""
