"""How a block-sparse matrix is stored, assembled and multiplied."""
