"""The pictures and the abridged output of docs/gallery.md."""
