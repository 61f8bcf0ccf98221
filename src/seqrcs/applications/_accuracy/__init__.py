"""How the matrix and tensor decompositions meet a tolerance or lower their error."""
