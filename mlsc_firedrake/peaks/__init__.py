"""Where a goal's ``maximum`` lies: the expression as a polynomial on each cell, and the search among those."""
