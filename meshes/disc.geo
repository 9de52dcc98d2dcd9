// The disc of radius 1 about the origin.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.04;

Disk(1) = {0, 0, 0, 1};
