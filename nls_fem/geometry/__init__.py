"""Files and Gmsh models become a mesh, its wall and its named groups."""
