// The ball of radius 1 about the origin, in tetrahedra.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.15;

Sphere(1) = {0, 0, 0, 1};
