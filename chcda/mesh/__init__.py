"""Built-in and gmsh meshes, checked and distributed through DMPlex."""
