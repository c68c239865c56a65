"""The kinds of stage. Each knows how to evaluate itself, differentiate itself and place its blocks."""
