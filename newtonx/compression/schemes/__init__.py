"""The compression schemes of the literature, one in each file."""
